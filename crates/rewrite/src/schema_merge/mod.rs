//! Handles schemas that differ: it describes how, unites them, and reads a file under their union.

mod difference;
pub(crate) mod projection;
mod union;

use std::sync::Arc;

use hashbrown::HashMap;
use lakepress_core::schema::MergeSchema;

use crate::format::element::REPEATED;
use crate::format::tree::Node;
use crate::key_value;

/// Returns a schema that holds the rows of both, or the reason why there is none.
pub fn unite(a: &MergeSchema, b: &MergeSchema) -> Result<MergeSchema, String> {
    let schema = if a.schema.fingerprint == b.schema.fingerprint {
        a.schema.clone()
    } else if a.schema.family != b.schema.family {
        return Err("the table may read a column that one of them lacks as something other than null".into());
    } else {
        let root = union::of_roots(&Node::of(&a.schema), &Node::of(&b.schema))?;
        let mut schema = root.to_schema().map_err(|error| format!("together, {error}"))?;
        let aliases: HashMap<_, _> =
            a.schema.leaves.iter().chain(&b.schema.leaves).map(|leaf| (&leaf.path, &leaf.alias)).collect();
        schema.leaves.iter_mut().for_each(|leaf| leaf.alias = aliases.get(&leaf.path).and_then(|&alias| alias.clone()));
        schema.family = a.schema.family;
        let same = [a, b].into_iter().find(|shape| shape.schema.fingerprint == schema.fingerprint);
        same.map_or_else(|| Arc::new(schema), |shape| shape.schema.clone())
    };
    Ok(MergeSchema { key_value_metadata: Arc::new(key_value::unite(a, b, &schema)?), schema })
}

/// Says what the second schema does that the first does not, such as `adds "x"`.
pub fn describe(a: &MergeSchema, b: &MergeSchema) -> String {
    if a.schema.fingerprint == b.schema.fingerprint {
        key_value::difference(&a.key_value_metadata, &b.key_value_metadata)
    } else {
        difference::describe(&Node::of(&a.schema), &Node::of(&b.schema))
    }
}

/// The role of a group for a reader, which decides how its children are matched.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// Its children are fields, known by their names.
    Struct,
    List,
    Map,
    /// The repeated group between a list and its element.
    Repeater,
    /// The repeated group between a map and its key and value.
    Entries,
    /// A variant, or a type that we do not know.
    Opaque,
}

impl Role {
    fn of(node: &Node<'_>, parent: &Node<'_>, of_parent: Self) -> Self {
        let element = &node.element;
        let name = node.name();
        // By the format's rules for old lists, any other repeated group is the element itself.
        let is_repeater = || {
            matches!(&node.children[..], [only] if only.element.repetition != REPEATED)
                && name != "array"
                && name.strip_suffix("_tuple") != Some(parent.name())
        };
        match of_parent {
            Self::Map => Self::Entries,
            Self::List if is_repeater() => Self::Repeater,
            _ if element.is_list() => Self::List,
            _ if element.is_map() => Self::Map,
            _ if element.is_annotated() => Self::Opaque,
            _ => Self::Struct,
        }
    }

    /// Pairs each child of `ours` with its counterpart in `theirs`. Writers disagree on the names inside lists and
    /// maps.
    fn pair<'n, 'a>(self, ours: &'n Node<'a>, theirs: &'n Node<'a>) -> Vec<(&'n Node<'a>, Option<&'n Node<'a>>)> {
        let named: HashMap<_, _> = theirs.children.iter().map(|child| (child.name(), child)).collect();
        let counterpart = |(index, child): (usize, &'n Node<'a>)| match self {
            Self::Struct => (child, named.get(child.name()).copied()),
            _ => (child, theirs.children.get(index)),
        };
        ours.children.iter().enumerate().map(counterpart).collect()
    }
}

/// Formats a field's path, as messages quote it.
fn path_of(parent: &str, node: &Node<'_>) -> String {
    if parent.is_empty() { node.name().to_owned() } else { format!("{parent}.{}", node.name()) }
}
