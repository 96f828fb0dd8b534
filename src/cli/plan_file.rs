//! Reads and writes a plan's file, on disk or in an object store.

use std::io::Read as _;
use std::path::PathBuf;
use std::sync::Arc;

use lakepress_core::error::{Error, Kind, Result, optional};
use lakepress_core::text;

use super::sinks;
use crate::commands::tasks::Plan;
use crate::store::address::Address;
use crate::store::object::{ObjectRef, folder_of, name_of};
use crate::store::request_counter::RequestCounter;
use crate::store::{Location, STATE_FOLDER, folders_of};
use crate::table::addresses::Addresses;

/// A plan of this size would cover about ten petabytes.
const MAX_BYTES: u64 = 256 << 20;

pub struct PlanFile {
    /// This is the path or URL as the user typed it.
    name: String,
    folder: Location,
    storage: Storage,
}

enum Storage {
    /// The path may be a link, as in a mounted ConfigMap, or a pipe.
    Disk(PathBuf),
    Store(ObjectRef),
}

impl PlanFile {
    pub async fn open(name: &str, addresses: &Addresses, request_counter: &Arc<RequestCounter>) -> Result<Self> {
        let (folder, storage) = match Address::parse(name)? {
            Address::Local(path) => {
                (addresses.open(&Address::Local(path.with_file_name(".")), request_counter).await?, Storage::Disk(path))
            }
            address @ Address::Remote { .. } if !name.ends_with('/') && !address.folder()?.is_empty() => {
                let key = address.folder()?.trim_end_matches('/').to_owned();
                let folder = addresses.open(&address.at(folder_of(&key).to_owned()), request_counter).await?;
                (folder.clone(), Storage::Store(ObjectRef { key: folder.key(name_of(&key)), store: folder.store }))
            }
            _ => {
                return Err(Error::usage(format!(
                    "{name} cannot be a plan; name a file, as in s3://lake/plans/events.json"
                )));
            }
        };
        Ok(Self { name: name.to_owned(), folder, storage })
    }

    async fn bytes(&self) -> Result<Vec<u8>> {
        let bytes = match &self.storage {
            Storage::Disk(path) => {
                let path = path.clone();
                let mut bytes = Vec::new();
                let read =
                    move || std::fs::File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes).map(|_| bytes);
                let read = tokio::task::spawn_blocking(read).await?;
                read.map_err(|cause| Error::io(format_args!("read the plan {}", self.name), &cause))?
            }
            Storage::Store(object) => object.read().await?.into(),
        };
        if bytes.len() as u64 > MAX_BYTES {
            return Err(Error::usage(format!("{} is no plan: it is over {}", self.name, text::bytes(MAX_BYTES))));
        }
        Ok(bytes)
    }

    pub async fn read(&self) -> Result<Plan> {
        let bytes = self.bytes().await.map_err(|error| match (error.kind, &self.storage) {
            (Kind::NotFound, _) | (_, Storage::Disk(_)) => {
                Error::usage(format!("{error}; name a file that `lakepress plan` wrote"))
            }
            _ => error,
        })?;
        Plan::parse(&bytes).map_err(|cause| Error::usage(format!("cannot use {}: {cause}", self.name)))
    }

    /// Finds out, before the planning, whether the plan for the table at `root` may go here. It replaces only another plan.
    pub async fn check(&self, root: &Location) -> Result<()> {
        let name = &self.name;
        let cause = if root.contains(&self.folder) && !folders_of(&self.folder.folder).contains(&STATE_FOLDER) {
            format!("it is inside {}, where readers take every file for data", root.url())
        } else if matches!(&self.storage, Storage::Disk(path) if !sinks::is_replaceable(path)) {
            "it is no plain file in a folder that exists".into()
        } else if optional(self.bytes().await)?.is_some_and(|bytes| !bytes.is_empty() && Plan::parse(&bytes).is_err()) {
            "a file of another kind is there".into()
        } else {
            return Ok(());
        };
        Err(Error::usage(format!("cannot write the plan to {name}: {cause}; name another --out")))
    }

    pub async fn write(&self, plan: &Plan) -> Result<()> {
        match &self.storage {
            Storage::Disk(path) => sinks::replace_file(path, &plan.to_json())
                .map_err(|cause| Error::io(format_args!("write the plan to {}", self.name), &cause)),
            Storage::Store(object) => {
                if object.store.exists(&object.key).await? {
                    object.store.remove(vec![object.key.clone()]).await?;
                }
                object.write(plan.to_json().into()).await
            }
        }
    }
}
