//! Position deletes, which name each deleted row by its data file and its position there.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use lakepress_core::schema::Leaf;
use lakepress_core::value::Value;
use lakepress_rewrite::read::scan;
use lakepress_rewrite::{Input, RewriteOptions};
use roaring::RoaringTreemap;

use super::{DeleteReader, Deletes, Masked, READS_AT_ONCE};
use crate::table::snapshot::DeleteFile;

/// The ids and the names of a position delete file's columns.
pub const COLUMNS: [(i32, &str); 2] = [(2_147_483_546, "file_path"), (2_147_483_545, "pos")];

/// The deleted positions, by the paths of their data files.
pub type Positions = BTreeMap<Vec<u8>, RoaringTreemap>;

fn read_positions(options: &RewriteOptions<'_>, input: &Input) -> Result<Positions> {
    let is_column =
        |leaf: &Leaf, (id, name)| leaf.max_rep == 0 && leaf.field_id.map_or(leaf.path == [name], |own| own == id);
    let leaves = COLUMNS.map(|column| options.schema.leaves.iter().position(|leaf| is_column(leaf, column)));
    let mut found = Positions::new();
    scan::rows(options, input, &leaves, &mut |row| {
        let [Some(Value::Bytes(path)), Some(Value::Whole(position @ 0..))] = row else {
            return Err(Error::corrupt("a row of it has no file_path or no pos"));
        };
        match found.get_mut(path) {
            Some(positions) => positions.insert(*position as u64),
            None => found.entry(path.clone()).or_default().insert(*position as u64),
        };
        Ok(())
    })?;
    Ok(found)
}

impl DeleteReader<'_> {
    pub async fn positions(&self, delete: &DeleteFile) -> Result<Positions> {
        self.read(delete, read_positions).await
    }
}

impl Deletes<'_> {
    /// Reads a delete file, and notes which data files it names.
    async fn positions(&self, delete: &DeleteFile) -> Result<Positions> {
        let found = self.delete_reader().positions(delete).await?;
        let paths = found.keys().map(|path| String::from_utf8_lossy(path).into_owned());
        self.targets.lock().insert(delete.path.clone(), paths.collect());
        Ok(found)
    }

    pub(super) async fn add_positions(&self, files: &mut [Masked<'_>]) {
        let log = &self.index.log;
        let by_path: HashMap<_, _> = files.iter().map(|file| log.path_of(file.id).as_bytes()).zip(0..).collect();
        let names_any = |paths: &Vec<String>| paths.iter().any(|path| by_path.contains_key(path.as_bytes()));
        let mut deletes = self.delete_files(files);
        deletes.retain(|delete| delete.key.is_none() && self.targets.lock().get(&delete.path).is_none_or(names_any));
        let read = async |delete| (delete, self.positions(delete).await);
        let mut reads = stream::iter(deletes).map(&read).buffered(READS_AT_ONCE);
        while let Some((delete, found)) = reads.next().await {
            let found = match found {
                Ok(found) => found,
                Err(error) => {
                    self.fail(files, delete, &error);
                    continue;
                }
            };
            for (path, positions) in found {
                if let Some(Masked { id, rows: Ok(rows), .. }) =
                    by_path.get(&path[..]).map(|&at: &usize| &mut files[at])
                    && self.applies(delete, *id)
                {
                    *rows |= positions;
                }
            }
        }
    }
}
