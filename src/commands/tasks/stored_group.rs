//! A planned group as it is stored, and its way back to a group on another machine.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hashbrown::HashMap;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{DataFile, FileRef};
use lakepress_core::order::SortKey;
use lakepress_core::schema::{MergeSchema, Schema};
use lakepress_core::spill::{Source, SpillBuffer};
use lakepress_rewrite::format::schema;
use lakepress_rewrite::key_value;
use lakepress_rewrite::sample::estimate::Estimate;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::pipeline::plan::types::{Forecast, Work};
use crate::pipeline::scan::footers::{self, Survey};
use crate::runtime::context::Context;
use crate::store::{Listing, Location};
use crate::table::plain::swap::Baseline;

/// Bytes, as JSON holds them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Base64(String);

impl Base64 {
    pub fn of(bytes: &[u8]) -> Self {
        Self(BASE64_STANDARD.encode(bytes))
    }

    fn bytes(&self) -> Result<Vec<u8>> {
        BASE64_STANDARD.decode(&self.0).map_err(damaged)
    }

    /// With the table's names for its columns.
    pub fn schema(&self, context: &Context) -> Result<Arc<Schema>> {
        let schema = schema::parse(&self.bytes()?).map_err(damaged)?;
        Ok(match &context.log {
            Some(log) => log.labelled(&schema),
            None => Arc::new(schema),
        })
    }
}

pub fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::failed(format!("a record of the plan is damaged ({cause}); make a new plan"))
}

#[derive(Serialize, Deserialize)]
struct Member {
    #[serde(flatten)]
    file: FileRef,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    deleted: Option<u64>,
}

/// A stored format.
#[derive(Serialize, Deserialize)]
pub struct Draft {
    files: Vec<Member>,
    order: Vec<SortKey>,
    limit: Option<u64>,
    /// These two may be united with those of files in other groups. A key has its name, whether it is Arrow's, and its value.
    schema: Base64,
    keys: Vec<(Base64, bool, Base64)>,
    prediction: Estimate,
}

impl Draft {
    fn of(Forecast { group, prediction }: &Forecast) -> Self {
        let member = |file: &DataFile| Member {
            file: (&*file.entry).into(),
            deleted: Some(file.metadata.deleted).filter(|rows| *rows > 0),
        };
        let keys = group.files[0].metadata.key_value_metadata.parts.iter();
        Self {
            files: group.files.iter().map(member).collect(),
            order: group.order.clone(),
            limit: group.limit,
            schema: Base64::of(&group.schema().encoded),
            keys: keys.map(|((name, is_inner), value)| (Base64::of(name), *is_inner, Base64::of(value))).collect(),
            prediction: *prediction,
        }
    }

    fn shape(&self, context: &Context) -> Result<MergeSchema> {
        let part = |(name, is_inner, value): &(Base64, bool, Base64)| Ok(((name.bytes()?, *is_inner), value.bytes()?));
        let key_value_metadata = key_value::metadata_from_parts(self.keys.iter().map(part).collect::<Result<_>>()?);
        Ok(MergeSchema { schema: self.schema.schema(context)?, key_value_metadata: Arc::new(key_value_metadata) })
    }

    /// It takes only files that the listing has, as they were, and whose own footers let them merge.
    pub async fn restore(&self, context: &Arc<Context>, place: &Location, listing: &Listing) -> Result<Forecast> {
        let changed =
            |name: &str| Error::new(Kind::Changed, format!("{name} was removed or overwritten after the plan"));
        let listed = |Member { file, .. }: &Member| {
            let found = listing.file(&file.name).filter(|entry| FileRef::from(*entry) == *file);
            found.map(|entry| Arc::new(entry.clone())).ok_or_else(|| changed(&file.name))
        };
        let own =
            Listing { files: self.files.iter().map(listed).collect::<Result<_>>()?, ..Listing::default() }.sorted();
        let Survey { files, skipped, .. } = footers::survey(context, place, &own).await?;
        if let Some(file) = skipped.first() {
            // The snapshot still lists what a vacuum has taken since.
            let is_gone = match context.log.as_ref().zip(own.file(&file.path)) {
                Some((log, entry)) => {
                    let object = &log.view.file(log.id_of(place, entry)?).object;
                    !object.store.exists(&object.key).await?
                }
                None => !file.code.is_failure(),
            };
            let unread = || Error::failed(format!("{} cannot be read from here: {}", file.path, file.reason));
            return Err(if is_gone { changed(&file.path) } else { unread() });
        }
        let mut found: HashMap<_, _> = files.into_iter().map(|file| (file.entry.name.clone(), file)).collect();
        let take = |Member { file, deleted }: &Member| {
            let mut file = found.remove(&file.name).ok_or_else(|| changed(&file.name))?;
            file.metadata.deleted = deleted.unwrap_or(0).min(file.metadata.rows);
            Ok(file)
        };
        let files = self.files.iter().map(take).collect::<Result<_>>()?;
        let group = context.planner().regroup(files, &self.shape(context)?, self.order.clone(), self.limit);
        let group = group.ok_or_else(|| Error::new(Kind::Changed, "the group's files may no longer merge"))?;
        Ok(Forecast { group: Arc::new(group), prediction: self.prediction })
    }
}

/// The work that planning finds, by folder: what was seen there, and then each group. It may not all fit in memory.
pub struct Drafts {
    spill_buffer: SpillBuffer,
    partitions: Mutex<HashMap<String, Vec<Arc<dyn Source>>>>,
}

impl Drafts {
    pub fn new(context: &Context) -> Self {
        Self { spill_buffer: context.resources.spill_buffer(), partitions: Mutex::default() }
    }

    pub fn put(&self, context: &Context, place: &Location, work: &Work) -> Result<()> {
        if work.groups.is_empty() || context.settings.dry_run {
            return Ok(());
        }
        let groups = work.groups.iter().map(|forecast| serde_json::to_vec(&Draft::of(forecast)));
        let shelved = [serde_json::to_vec(&work.seen)]
            .into_iter()
            .chain(groups)
            .map(|json| self.spill_buffer.put(&json.map_err(damaged)?));
        self.partitions.lock().insert(place.folder.clone(), shelved.collect::<Result<_>>()?);
        Ok(())
    }

    fn get<T: serde::de::DeserializeOwned>(&self, place: &Location, index: usize) -> Result<T> {
        let source = self.partitions.lock().get(&place.folder).and_then(|all| all.get(index).cloned());
        let source = source.ok_or_else(|| damaged("a group was not kept"))?;
        serde_json::from_slice(&source.read_range(0, source.size() as usize)?).map_err(damaged)
    }

    pub fn seen(&self, place: &Location) -> Result<Baseline> {
        self.get(place, 0)
    }

    pub fn group(&self, place: &Location, index: usize) -> Result<Draft> {
        self.get(place, index + 1)
    }
}
