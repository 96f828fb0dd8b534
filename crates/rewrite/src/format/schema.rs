//! Reads a footer's list of schema elements.

use std::sync::Arc;

use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use lakepress_core::schema::{Collation, Leaf, Schema};
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use super::element::{Element, OPTIONAL, REPEATED, REQUIRED};
use super::thrift::Reader;

/// The deepest nesting that is read. Levels are held in a byte, and each step of nesting adds at most one.
pub const MAX_DEPTH: usize = 200;
pub const MAX_ELEMENTS: usize = 200_000;

/// A group whose children are being read.
struct Open {
    children_left: usize,
    max_def: u8,
    max_rep: u8,
    /// True inside a variant, whose parts have no order.
    is_opaque: bool,
}

pub fn parse(encoded: &[u8]) -> Result<Schema> {
    let mut leaves = Vec::new();
    let mut hasher = Xxh3::new();
    let mut open: Vec<Open> = Vec::new();
    let mut path: Vec<String> = Vec::new();
    let mut elements = 0;
    let mut path_bytes = 0;
    let mut has_field_ids = true;
    let broken = || Error::corrupt("its schema is not a tree");
    Reader::new(encoded).structs(|reader| {
        let element = Element::read(reader)?;
        elements += 1;
        if elements > MAX_ELEMENTS || path_bytes > 64 << 20 {
            return Err(Error::unsupported(format!(
                "its schema has more than {MAX_ELEMENTS} fields, or 64 MiB of column names"
            )));
        }
        if elements == 1 {
            open.push(Open { children_left: element.children, max_def: 0, max_rep: 0, is_opaque: false });
            return Ok(());
        }
        while open.pop_if(|group| group.children_left == 0).is_some() {
            path.pop();
        }
        if open.len() > MAX_DEPTH {
            return Err(Error::unsupported(format!("its schema is nested more than {MAX_DEPTH} deep")));
        }
        has_field_ids &= open.len() > 1 || element.field_id.is_some_and(|id| id >= 0);
        let parent = open.last_mut().ok_or_else(broken)?;
        let (max_def, max_rep) = match element.repetition {
            REQUIRED => (parent.max_def, parent.max_rep),
            OPTIONAL => (parent.max_def + 1, parent.max_rep),
            REPEATED => (parent.max_def + 1, parent.max_rep + 1),
            _ => return Err(broken()),
        };
        parent.children_left -= 1;
        let is_opaque = parent.is_opaque;
        element.digest(&mut hasher);
        let name = std::str::from_utf8(element.name).map_err(|_| Error::corrupt("a column's name is not UTF-8"))?;
        path.push(name.to_owned());
        if let Some(physical) = element.physical()? {
            let collation = if is_opaque && !path.iter().any(|part| part == "typed_value") {
                Collation::Undefined
            } else {
                element.collation(physical)
            };
            path_bytes += path.iter().map(|part| part.len() + size_of::<String>()).sum::<usize>();
            let domain = element.domain(collation);
            let field_id = element.field_id.and_then(|id| id.try_into().ok());
            leaves.push(Leaf {
                path: path.clone(),
                physical,
                collation,
                max_def,
                max_rep,
                domain,
                field_id,
                alias: None,
            });
            path.pop();
        } else {
            let is_variant = element.logical.is_some_and(|logical| logical.id == 16);
            open.push(Open { children_left: element.children, max_def, max_rep, is_opaque: is_opaque || is_variant });
        }
        Ok(())
    })?;
    if elements == 0 || open.iter().any(|group| group.children_left > 0) {
        return Err(broken());
    }
    has_field_ids &= !leaves.is_empty();
    Ok(Schema { leaves, encoded: encoded.to_vec(), fingerprint: hasher.digest128(), family: 0, has_field_ids })
}

/// The schemas seen so far, so that a thousand files of one schema parse and hold it once.
#[derive(Default)]
pub struct SchemaCache(Mutex<HashMap<Vec<u8>, Arc<Schema>>>);

impl SchemaCache {
    pub fn get(&self, encoded: &[u8]) -> Result<Arc<Schema>> {
        let mut known = self.0.lock();
        if let Some(schema) = known.get(encoded) {
            return Ok(schema.clone());
        }
        let schema = Arc::new(parse(encoded)?);
        known.insert(encoded.to_vec(), schema.clone());
        Ok(schema)
    }
}
