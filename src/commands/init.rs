//! A quick look at a table, for `init`.

use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::order::is_clustered;

use crate::config::dates;
use crate::model::init::Sketch;
use crate::model::names;
use crate::pipeline::plan::order;
use crate::pipeline::scan::footers;
use crate::runtime::context::Context;
use crate::store::{Listing, folders_of};
use crate::table::discover::{Content, table_root};
use crate::table::select;

/// The newest of the last partition's files speak for the table.
const FILES_READ: usize = 8;

pub async fn sketch(context: &Arc<Context>) -> Result<Sketch> {
    let session = &context.session;
    let mut found = select::discover(session, &context.settings.filter, 0, true).await?;
    let has_delta_tables = found.iter().any(|found| matches!(found.content, Content::Delta));
    found.retain(|found| matches!(found.content, Content::Files(_)) && !found.sizes.sizes.is_empty());
    let sizes = || found.iter().flat_map(|found| &found.sizes.sizes);
    let mut sketch = Sketch {
        url: session.top.url(),
        has_log: context.log.is_some(),
        partitions: found.len() as u64,
        files: sizes().count() as u64,
        bytes: sizes().sum(),
        has_many_tables: has_delta_tables
            || found.iter().any(|other| table_root(&other.place.folder) != table_root(&found[0].place.folder)),
        ..Sketch::default()
    };
    let Some(place) = found.last().map(|found| &found.place).filter(|_| !sketch.has_many_tables) else {
        return Ok(sketch);
    };
    sketch.is_dated = dates::of_partition(&folders_of(&place.folder[table_root(&place.folder).len()..])).is_some();
    let mut files = place.list().await?.files;
    files.retain(|entry| names::role(&entry.name).may_be_data());
    files.sort_by_key(|entry| std::cmp::Reverse(entry.modified));
    files.truncate(FILES_READ);
    let mut files = footers::survey(context, place, &Listing { files, ..Listing::default() }.sorted()).await?.files;
    if let Some(schema) = files.last().map(|file| file.metadata.schema.clone()) {
        files.retain(|file| file.metadata.schema.fingerprint == schema.fingerprint);
        sketch.columns = schema.leaves.iter().filter(|leaf| leaf.is_sortable()).map(|leaf| leaf.name()).collect();
        let order = order::choose(context.settings.order(), &files);
        sketch.order = order.iter().map(|key| schema.spell(&[*key])).collect();
        sketch.is_clustered = is_clustered(&order);
    }
    Ok(sketch)
}
