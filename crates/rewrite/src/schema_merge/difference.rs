//! Says how one schema differs from another.

use super::{Role, path_of};
use crate::format::tree::Node;

const SHOWN: usize = 3;

/// Describes how `other` differs from `base`, such as `adds "x" and has "y" as INT64, not INT32`.
pub fn describe(base: &Node<'_>, other: &Node<'_>) -> String {
    let mut found = Vec::new();
    children(base, other, Role::Struct, "", &mut found);
    if found.len() > SHOWN + 1 {
        let more = format!("differs in {} more ways", found.len() - SHOWN);
        found.splice(SHOWN.., [more]);
    }
    if found.is_empty() { "has its columns in another order".into() } else { found.join(" and ") }
}

fn children(base: &Node<'_>, other: &Node<'_>, role: Role, parent: &str, found: &mut Vec<String>) {
    let added = role.pair(other, base).into_iter().filter(|(_, counterpart)| counterpart.is_none());
    found.extend(added.map(|(node, _)| format!("adds \"{}\"", path_of(parent, node))));
    for (old, new) in role.pair(base, other) {
        let path = path_of(parent, old);
        let Some(new) = new else {
            found.push(format!("lacks \"{path}\""));
            continue;
        };
        let was = &old.element;
        let is = &new.element;
        let repetition = |number: i64| ["required", "optional", "repeated"][number as usize];
        if !was.has_type_of(is) {
            found.push(match (is.type_name(), was.type_name()) {
                (is, was) if is == was => format!("annotates \"{path}\" in another way"),
                (is, was) => format!("has \"{path}\" as {is}, not {was}"),
            });
            continue;
        }
        if was.repetition != is.repetition {
            found.push(format!("has \"{path}\" as {}, not {}", repetition(is.repetition), repetition(was.repetition)));
        } else if was.field_id != is.field_id {
            found.push(format!("gives \"{path}\" another field id"));
        } else if was.name != is.name {
            found.push(format!("calls \"{path}\" \"{}\"", new.name()));
        }
        children(old, new, Role::of(old, base, role), &path, found);
    }
}
