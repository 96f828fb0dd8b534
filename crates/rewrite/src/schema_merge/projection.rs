//! Reads a file's columns as those of a schema that it was united into.
//!
//! Values never change. Only definition levels do, where a required field has become optional. A column
//! that the file lacks takes its levels from a sibling, so that it is null just where its parent is there.

use std::sync::Arc;

use lakepress_core::error::{Error, Result};
use lakepress_core::schema::{Leaf, Schema};

use super::Role;
use crate::format::element::{REPEATED, REQUIRED};
use crate::format::footer::{Chunk, Footer};
use crate::format::page_reader::Levels;
use crate::format::tree::Node;

/// The source, in one file, of one column of the united schema.
#[derive(Clone, Debug)]
pub struct Mapping {
    /// The file's column that is read, with its index. It is `None` if no levels are needed.
    pub stored: Option<(usize, Leaf)>,
    /// True if the file lacks the column.
    pub is_absent: bool,
    /// Levels that repeat deeper than this are a sibling's own.
    max_rep: u8,
    /// The united definition level for each stored one. The last entry stands for all that are higher.
    def: Vec<u8>,
}

impl Mapping {
    /// Fills `out` with the levels of `leaf` for `slots` stored ones. Levels that a column does not have are empty.
    pub fn apply(&self, leaf: &Leaf, rep: &[u8], def: &[u8], slots: usize, out: &mut Levels) {
        let level = |levels: &[u8], slot: usize| levels.get(slot).copied().unwrap_or(0);
        let kept = || (0..slots).filter(|&slot| level(rep, slot) <= self.max_rep);
        out.rep.clear();
        out.def.clear();
        if leaf.max_rep > 0 {
            out.rep.extend(kept().map(|slot| level(rep, slot)));
        }
        if leaf.max_def > 0 {
            out.def.extend(kept().map(|slot| self.def[usize::from(level(def, slot)).min(self.def.len() - 1)]));
        }
    }
}

/// Gives the footer a chunk for each column of `target`, and returns how each is read.
pub fn apply(footer: &mut Footer, target: &Schema) -> Result<Arc<[Mapping]>> {
    let mut walk = Walk { stored: &footer.schema, mappings: Vec::new() };
    let root = Mapping { stored: None, is_absent: false, max_rep: 0, def: vec![0] };
    walk.children(&Node::of(target), &Node::of(&footer.schema), Role::Struct, &root);
    let mappings = walk.mappings;

    // A column that no mapping reads would be lost, and the proof would not see it.
    let own = || mappings.iter().zip(&target.leaves).filter(|(mapping, _)| !mapping.is_absent);
    let mut read: Vec<_> = own().filter_map(|(mapping, _)| Some(mapping.stored.as_ref()?.0)).collect();
    read.sort_unstable();
    let fits = |(mapping, leaf): (&Mapping, &Leaf)| match (&mapping.stored, mapping.is_absent) {
        (Some((_, stored)), false) => {
            (stored.physical, stored.collation, stored.max_rep) == (leaf.physical, leaf.collation, leaf.max_rep)
                && mapping.def.last() == Some(&leaf.max_def)
                && mapping.def.is_sorted_by(|a, b| a < b)
        }
        (_, is_absent) => is_absent && mapping.def.iter().all(|level| *level < leaf.max_def),
    };
    if mappings.len() != target.leaves.len()
        || !read.into_iter().eq(0..footer.schema.leaves.len())
        || !mappings.iter().zip(&target.leaves).all(fits)
    {
        return Err(Error::unsupported("its columns do not fit the united schema"));
    }

    for row_group in &mut footer.row_groups {
        let chunk = |mapping: &Mapping| match mapping.stored.as_ref().map(|(index, _)| row_group.chunks[*index]) {
            Some(chunk) if !mapping.is_absent => chunk,
            Some(chunk) => Chunk { uncompressed: 0, has_bloom_filter: false, has_prefixes: false, ..chunk },
            None => Chunk { slots: row_group.rows, ..Chunk::default() },
        };
        row_group.chunks = mappings.iter().map(chunk).collect();
    }
    Ok(mappings.into())
}

struct Walk<'a> {
    stored: &'a Schema,
    mappings: Vec<Mapping>,
}

impl Walk<'_> {
    /// Maps the children of two groups. `so_far` maps the levels down to these two groups, and its last entry is the
    /// level of `target` itself.
    fn children(&mut self, target: &Node<'_>, stored: &Node<'_>, role: Role, so_far: &Mapping) {
        let column = |node: &Node<'_>| (node.first_leaf, self.stored.leaves[node.first_leaf].clone());
        let below = stored.flatten().into_iter().skip(1).filter(|node| node.is_leaf());
        let sibling = below.min_by_key(|node| self.stored.leaves[node.first_leaf].max_rep);
        // No levels are needed where the parent is there in every row.
        let levels_from = if so_far.def.len() > 1 { sibling.map(column) } else { None };
        let absent = Mapping { stored: levels_from, is_absent: true, ..so_far.clone() };
        for (child, counterpart) in role.pair(target, stored) {
            let Some(counterpart) = counterpart else {
                self.mappings.extend(child.flatten().iter().filter(|node| node.is_leaf()).map(|_| absent.clone()));
                continue;
            };
            let mut next = so_far.clone();
            let parent_level = next.def[next.def.len() - 1];
            let level = if child.element.repetition == REQUIRED { parent_level } else { parent_level + 1 };
            // A required field is there whenever its parent is.
            if counterpart.element.repetition == REQUIRED {
                next.def.pop();
            }
            next.def.push(level);
            if counterpart.element.repetition == REPEATED {
                next.max_rep += 1;
            }
            if counterpart.is_leaf() {
                let stored = Some((counterpart.first_leaf, self.stored.leaves[counterpart.first_leaf].clone()));
                self.mappings.push(Mapping { stored, ..next });
            } else {
                let role =
                    if child.has_children_of(counterpart) { Role::Opaque } else { Role::of(child, target, role) };
                self.children(child, counterpart, role, &next);
            }
        }
    }
}
