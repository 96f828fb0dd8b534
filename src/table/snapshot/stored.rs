//! A group whose new files wait for a log's commit, as it is stored.
//!
//! It has no statistics: bounds are values of the table, and the state may have other readers than the table does.

use std::sync::Arc;

use hashbrown::HashMap;
use lakepress_core::error::{Result, optional};
use lakepress_core::order::SortKey;
use lakepress_core::schema::Schema;
use lakepress_core::stats::{ColumnStats, FileStats};
use lakepress_rewrite::{FooterParser, RewriteOptions};
use serde::{Deserialize, Serialize};

use super::resolver::{ObjectRef, name_of};
use super::table::OpenLog;
use super::{FileId, NewFile, Replacement};
use crate::commands::tasks::stored_group::{Base64, damaged};
use crate::model::run_id;
use crate::runtime::context::Context;
use crate::store::Read;
use crate::store::ranged::RangedFile;

/// A [`Replacement`], with its files as the log spells them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ready {
    inputs: Vec<String>,
    outputs: Vec<Output>,
    schema: Option<Base64>,
    order: Vec<SortKey>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Output {
    path: String,
    size: u64,
    rows: u64,
}

impl Ready {
    pub fn of(log: &OpenLog, Replacement { inputs, outputs, order }: Replacement) -> Self {
        let output = |NewFile { path, stats, .. }| Output { path, size: stats.size, rows: stats.rows };
        Self {
            inputs: inputs.into_iter().map(|input| log.table.path_of(input).to_owned()).collect(),
            schema: outputs.first().map(|output| Base64::of(&output.stats.schema.encoded)),
            outputs: outputs.into_iter().map(output).collect(),
            order,
        }
    }

    /// Takes its inputs out of `ids`, so that no two groups can replace one file.
    pub fn claim_inputs(&self, ids: &mut HashMap<&str, FileId>) -> Result<Vec<FileId>> {
        let id_of =
            |path: &String| ids.remove(path.as_str()).ok_or_else(|| damaged(format!("it has no claim to {path}")));
        let inputs = self.inputs.iter().map(id_of).collect::<Result<Vec<_>>>()?;
        if inputs.is_empty() { Err(damaged("it has no files")) } else { Ok(inputs) }
    }

    /// With the statistics from its files' footers.
    pub async fn restore(self, context: &Arc<Context>, log: &OpenLog, inputs: Vec<FileId>) -> Result<Replacement> {
        let schema = self.schema.map(|schema| schema.schema(context)).transpose()?;
        let mut outputs = Vec::new();
        for Output { path, size, rows } in self.outputs {
            let not_its_own = || damaged(format!("{path} is no file of its own"));
            let is_own = run_id::of_name(name_of(&path)) == Some(&context.session.actor.run_id);
            let schema = schema.clone().filter(|_| is_own).ok_or_else(not_its_own)?;
            let object = log.table.locate(&path).await?;
            let stats = match optional(describe(context, &schema, &object, size).await)? {
                Some(stats) => stats.filter(|stats| stats.rows == rows).ok_or_else(not_its_own)?,
                // The commit finds it gone too, and leaves the group out.
                None => {
                    let columns = vec![ColumnStats::default(); schema.leaves.len()];
                    FileStats { schema, size, rows, split_offsets: Vec::new(), columns }
                }
            };
            outputs.push(NewFile { path, object, stats });
        }
        Ok(Replacement { inputs, outputs, order: self.order })
    }
}

/// None if the file has another schema.
async fn describe(
    context: &Arc<Context>,
    schema: &Arc<Schema>,
    object: &ObjectRef,
    size: u64,
) -> Result<Option<FileStats>> {
    let file = Arc::new(RangedFile::new(object.store.clone(), Read::whole(object.key.clone()), 0..size));
    let context = context.clone();
    let schema = schema.clone();
    let describe = move || {
        let metadata = context.parser.metadata_of(&FooterParser::tail_of(&*file)?, size)?;
        let task = RewriteOptions { key_value_metadata: &metadata.key_value_metadata, ..context.task_to_read(&schema) };
        (metadata.schema.fingerprint == schema.fingerprint)
            .then(|| lakepress_rewrite::describe(&task, &schema, file))
            .transpose()
    };
    tokio::task::spawn_blocking(describe).await?
}
