//! Unites two schemas by name. No type is ever cast.

use std::collections::HashMap;

use lakepress_core::schema::unite_by_name;

use super::{Role, path_of};
use crate::format::element::{OPTIONAL, REPEATED};
use crate::format::tree::Node;

pub fn of_roots<'a>(a: &Node<'a>, b: &Node<'a>) -> Result<Node<'a>, String> {
    Ok(Node { children: fields(a, b, "")?, ..a.clone() })
}

fn fields<'a>(a: &Node<'a>, b: &Node<'a>, path: &str) -> Result<Vec<Node<'a>>, String> {
    let both = |ours: &Node<'a>, theirs: &Node<'a>| field([ours, theirs], [a, b], Role::Struct, &path_of(path, ours));
    let alone = |node: &Node<'a>| {
        if node.element.repetition == REPEATED {
            return Err(format!(
                "\"{}\" is in only some files, and as a repeated field cannot be null",
                path_of(path, node)
            ));
        }
        let mut node = node.clone();
        node.element.repetition = OPTIONAL;
        Ok(node)
    };
    let united = unite_by_name(&a.children, &b.children, |node| node.name(), both, alone)?;
    // Spark and Hive take such names for one column, and other engines for two. Iceberg goes by ids.
    let mut names = HashMap::new();
    let mut ids = HashMap::new();
    for node in &united {
        let clash = |other: &Node<'_>, how: &str| {
            Err(format!("\"{}\" and \"{}\" {how}", path_of(path, other), path_of(path, node)))
        };
        if let Some(other) = names.insert(node.name().to_lowercase(), node) {
            return clash(other, "have the same name but for letter case");
        }
        if let Some(other) = node.element.field_id.filter(|id| *id >= 0).and_then(|id| ids.insert(id, node)) {
            return clash(other, "have the same field id");
        }
    }
    Ok(united)
}

fn field<'a>([a, b]: [&Node<'a>; 2], parents: [&Node<'a>; 2], of_parent: Role, path: &str) -> Result<Node<'a>, String> {
    let conflict = |how: &str| Err(format!("\"{path}\" {how}"));
    let ours = &a.element;
    let theirs = &b.element;
    if !ours.has_type_of(theirs) {
        return conflict(&format!("is {} in some files and {} in others", ours.type_name(), theirs.type_name()));
    }
    if ours.field_id != theirs.field_id {
        return conflict("has different field ids");
    }
    let role = Role::of(a, parents[0], of_parent);
    if (ours.repetition == REPEATED) != (theirs.repetition == REPEATED)
        || role != Role::of(b, parents[1], of_parent)
        || (role != Role::Struct && a.children.len() != b.children.len())
    {
        return conflict("is nested in different ways");
    }
    let is_same_key =
        |(a, b): (&Node<'_>, &Node<'_>)| a.element.repetition == b.element.repetition && a.has_children_of(b);
    let children = match role {
        _ if a.has_children_of(b) => a.children.clone(),
        Role::Struct if [a, b].iter().all(|node| node.flatten().iter().any(|below| below.is_leaf())) => {
            fields(a, b, path)?
        }
        Role::Struct | Role::Opaque => return conflict("has different parts"),
        Role::Entries if !a.children.first().zip(b.children.first()).is_some_and(is_same_key) => {
            return conflict("has different keys");
        }
        _ => (a.children.iter().zip(&b.children))
            .map(|(ours, theirs)| field([ours, theirs], [a, b], role, &path_of(path, ours)))
            .collect::<Result<_, _>>()?,
    };
    let mut united = Node { element: ours.clone(), children, first_leaf: 0 };
    united.element.repetition = ours.repetition.max(theirs.repetition);
    Ok(united)
}
