//! Reads a file for what it shows of its decimal marks and its order of day and month. Only a doubt calls for this.

use lakepress_core::error::Result;

use super::cell::LocaleHints;
use super::{File, LOOK};
use crate::infer::type_stats::Evidence;
use crate::worker::Worker;

/// The votes of each column of CSV, and of the whole file.
#[derive(Default)]
pub struct Poll {
    pub columns: Vec<LocaleHints>,
    pub whole: LocaleHints,
}

/// Adds the votes of a column that is not text, at any depth. Returns whether it has asked for any that it lacks.
fn count(evidence: &Evidence, whole: &mut LocaleHints) -> bool {
    let fields = evidence.fields.iter().flat_map(|fields| &fields.all).map(|column| &column.evidence);
    let is_open = fields.chain(evidence.item.as_deref()).filter(|inner| count(inner, whole)).count() > 0;
    if evidence.texts > 0 {
        return is_open;
    }
    whole.add(evidence.own_votes);
    is_open || (evidence.leans && evidence.own_votes == LocaleHints::default())
}

/// It stops once every doubt so far has its answer.
pub fn take(file: &File<'_>) -> Result<Poll> {
    let (copy, mut chunks) = File::open(file.pass, file.index, file.source.clone(), LOOK)?;
    copy.poll.get_or_init(|| Ok(Poll::default()));
    let mut worker = Worker::new(file.pass);
    let mut whole = LocaleHints::default();
    worker.builders.clear();
    while let Some(chunk) = chunks.next(&copy)? {
        copy.read(&chunk, &mut worker)?;
        whole = LocaleHints::default();
        let open = worker.seen.columns.all.iter().filter(|column| count(&column.evidence, &mut whole)).count();
        if open == 0 && whole != LocaleHints::default() {
            break;
        }
    }
    let columns = worker.seen.columns.all.iter().take(file.dialect.columns.len());
    Ok(Poll { columns: columns.map(|column| column.evidence.own_votes).collect(), whole })
}
