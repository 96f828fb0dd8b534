//! Reads sources into piles: by a guess at their types, and again only if all the evidence says otherwise.

use std::ops::Range;
use std::sync::Arc;

use tokio::runtime::Handle;

use super::sources::Listed;
use super::supply::Files;
use crate::compact::context::Context;
use crate::config::convert::Conversion;
use crate::error::{Error, Result};
use crate::ingest::text::cell::Habits;
use crate::ingest::{Building, Dealer, Dealt, Keeping, Pass, Plan, Router, Seen, decide};
use crate::model::event::Event;

/// A guess, the votes, the types, and the bad rows may each take one.
const MAX_PASSES: usize = 5;

pub struct Reading {
    pub plan: Plan,
    pub seen: Seen,
    /// The rows of the sources that were to be kept.
    pub kept: Dealt,
    /// The others, which are only counted.
    pub counted: Dealt,
    pub notices: Vec<String>,
}

struct Reader<'a> {
    context: &'a Arc<Context>,
    conversion: &'a Conversion,
    supply: Files<'a>,
    urls: Vec<String>,
    /// How many of the sources are kept.
    kept: usize,
}

impl Reader<'_> {
    fn pass<'p>(&'p self, votes: Habits, building: Option<Building<'p>>) -> Pass<'p> {
        let Self { context, conversion, supply, urls, .. } = self;
        let (pool, memory, stop) = (&context.budget.pool, context.budget.rewrite.total(), &context.session.stop);
        Pass { conversion, supply, urls, votes, building, pool, memory, stop, is_spoilt: false.into() }
    }

    /// No piles, if the plan does not fit.
    fn part(
        &self,
        sources: Range<usize>,
        votes: Habits,
        how: Option<(&Plan, &Router, bool)>,
        keeping: Keeping<'_>,
    ) -> Result<(Seen, Option<Dealt>)> {
        let dealer = how.map(|(_, router, _)| Dealer::new(router, keeping)).transpose()?;
        let pass = self.pass(
            votes,
            how.zip(dealer.as_ref()).map(|((plan, _, is_final), dealer)| Building { plan, dealer, is_final }),
        );
        let (seen, size) = (pass.run(sources)?, pass.piece_size());
        let is_spoilt = pass.is_spoilt.into_inner();
        Ok((
            seen,
            dealer.filter(|_| !is_spoilt).map(|dealer| dealer.finish(&self.context.budget.pool, size)).transpose()?,
        ))
    }

    fn all(&self, plan: Option<&Plan>, is_final: bool) -> Result<(Seen, Option<[Dealt; 2]>)> {
        (self.context.session.observer)(Event::Started {
            bytes: self.supply.files.iter().map(|file| file.entry.size).sum(),
        });
        let router = plan.map(|plan| Router::new(&plan.schema, &self.conversion.scheme)).transpose();
        let router = if is_final { router? } else { router.unwrap_or(None) };
        let how = plan.zip(router.as_ref()).map(|(plan, router)| (plan, router, is_final));
        let (votes, shelf) = (plan.map(|plan| plan.votes).unwrap_or_default(), self.context.budget.shelf());
        let (mut seen, kept) = self.part(0..self.kept, votes, how, Keeping::Shelved(&shelf))?;
        let (more, counted) =
            self.part(self.kept..self.urls.len(), votes, how.filter(|_| kept.is_some()), Keeping::Counted)?;
        seen.merge(more);
        Ok((seen, kept.zip(counted).map(Into::into)))
    }

    fn infer(&self, earlier: Option<&Plan>) -> Result<Reading> {
        let glance = self.pass(earlier.map(|plan| plan.votes).unwrap_or_default(), None).glance(0..self.urls.len());
        let mut plan = decide(&glance.columns, self.conversion, earlier, &self.urls)
            .ok()
            .map(|decision| decision.plan)
            .or(earlier.cloned());
        let mut is_final = false;
        for _ in 0..MAX_PASSES {
            let (seen, dealt) = self.all(plan.as_ref(), is_final)?;
            let known = earlier.iter().flat_map(|plan| plan.schema.fields()).map(|field| field.name());
            seen.check_kinship(known.chain(self.conversion.schema.iter().map(|(name, _)| name)), &self.urls)?;
            let decision = decide(&seen.columns, self.conversion, earlier, &self.urls)?;
            is_final = decision.is_read_alike(plan.as_ref().map(|plan| plan.votes).unwrap_or_default());
            if let Some(doubt) = decision.doubt.as_ref().filter(|_| is_final) {
                return Err(doubt.clone());
            }
            let is_blank = decision.plan.schema.fields().is_empty();
            let dealt = dealt.filter(|_| is_final && plan.is_some_and(|plan| decision.confirms(&plan)));
            if let Some([kept, counted]) = dealt.or(is_blank.then(Default::default)) {
                let notices = [seen.remarks.notices(&self.urls), decision.notices].concat();
                return Ok(Reading { plan: decision.plan, seen, kept, counted, notices });
            }
            plan = Some(decision.plan);
        }
        Err(Error::failed("the types of the sources do not settle; give them with --schema, and please report this"))
    }

    fn by(&self, plan: Plan) -> Result<Reading> {
        let (seen, dealt) = self.all(Some(&plan), true)?;
        let [kept, counted] = dealt.ok_or_else(|| Error::failed("the sources no longer fit their types"))?;
        Ok(Reading { plan, seen, kept, counted, notices: Vec::new() })
    }
}

pub enum Types {
    /// Over all the sources, beside those of the rows that the table has.
    Inferred(Option<Plan>),
    Settled(Plan),
}

/// The rows of the first `kept` files are kept.
pub async fn read(
    context: &Arc<Context>,
    conversion: &Conversion,
    files: &[Listed],
    kept: usize,
    types: Types,
) -> Result<Reading> {
    let (context, conversion, files, runtime) =
        (context.clone(), conversion.clone(), files.to_vec(), Handle::current());
    let read = move || {
        let (urls, supply) =
            (files.iter().map(Listed::url).collect(), Files { context: &context, files: &files, runtime });
        let reader = Reader { context: &context, conversion: &conversion, supply, urls, kept };
        match types {
            Types::Inferred(earlier) => reader.infer(earlier.as_ref()),
            Types::Settled(plan) => reader.by(plan),
        }
    };
    tokio::task::spawn_blocking(read).await?.map_err(|error| match error.is_stale() {
        true => Error::failed(format!("{error}; run again, with --min-age if a writer is at work")),
        false => error,
    })
}
