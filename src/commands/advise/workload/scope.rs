//! What the names in a `SELECT` stand for, traced back to the scans of the table.

use sqlparser::ast::{Expr, Ident};

use super::names::Target;

/// A column of a scan, or all of them.
#[derive(Clone, PartialEq, Eq)]
pub struct Origin {
    pub scan: usize,
    /// Empty for all.
    pub path: String,
    /// Whether a filter gets through to the scan. A `LIMIT` on the way stops it.
    pub is_filterable: bool,
}

/// The columns of a table or a subquery.
#[derive(Clone, Default)]
pub struct Relation {
    /// A computed one has no origin, and one of a union has several.
    pub named: Vec<(String, Vec<Origin>)>,
    pub whole: Vec<Origin>,
    /// Whether it also has the columns of some other table.
    pub is_open: bool,
}

impl Relation {
    pub fn open() -> Self {
        Self { is_open: true, ..Self::default() }
    }

    pub fn origins(&self) -> impl Iterator<Item = &Origin> {
        self.named.iter().flat_map(|(_, origins)| origins).chain(&self.whole)
    }

    /// Stops filters on all but these columns.
    pub fn shield(&mut self, but: &[String]) {
        let named = self.named.iter_mut().flat_map(|(_, origins)| origins);
        named.chain(&mut self.whole).for_each(|origin| origin.is_filterable &= but.contains(&origin.path));
    }

    pub fn append(&mut self, other: Self) {
        self.named.extend(other.named);
        self.whole.extend(other.whole);
        self.is_open |= other.is_open;
    }

    /// None if it is not known to have such a column.
    pub fn find(&self, path: &[String], target: &Target) -> Option<Vec<Origin>> {
        let below = |origin: &Origin, rest: &[String]| {
            let parts =
                Some(origin.path.clone()).filter(|path| !path.is_empty()).into_iter().chain(rest.iter().cloned());
            Origin { path: Vec::from_iter(parts).join("."), ..origin.clone() }
        };
        if let Some((_, origins)) = self.named.iter().find(|(name, _)| Some(name) == path.first()) {
            return Some(origins.iter().map(|origin| below(origin, &path[1..])).collect());
        }
        let is_ours = !self.whole.is_empty() && !target.columns_under(path.first()?).is_empty();
        is_ours.then(|| self.whole.iter().map(|origin| below(origin, path)).collect())
    }
}

/// A relation's place in the scope, and a path within it.
pub type Reference = (usize, Vec<String>);

#[derive(Clone, Default)]
pub struct Scope {
    /// Each with its alias.
    pub relations: Vec<(String, Relation)>,
    /// Columns that a join makes equal, so that a filter on one holds for the other.
    pub equal: Vec<[Reference; 2]>,
    /// An outer join makes nulls that no scan has read.
    pub has_outer_join: bool,
}

pub fn lower(name: &Ident) -> String {
    name.value.to_lowercase()
}

pub fn path_of(expression: &Expr) -> Option<Vec<String>> {
    match expression {
        Expr::Identifier(name) => Some(vec![lower(name)]),
        Expr::CompoundIdentifier(names) => Some(names.iter().map(lower).collect()),
        Expr::Nested(inner) => path_of(inner),
        // The parser takes this for a function, and Spark and Trino for a column.
        Expr::Function(function) if name_of(function) == "user" => Some(vec!["user".into()]),
        _ => None,
    }
}

impl Scope {
    /// A name without a qualifier is ours if the table has such a column: were it another's too, the query would be wrong.
    pub fn resolve(&self, path: &[String], target: &Target) -> Option<Reference> {
        let place_of = |alias: &String| self.relations.iter().position(|(name, _)| name == alias);
        let qualified = (1..path.len()).find_map(|at| Some((place_of(&path[at - 1])?, path[at..].to_vec())));
        let relations = || self.relations.iter().map(|(_, relation)| relation);
        let known = || relations().position(|relation| relation.find(path, target).is_some());
        qualified
            .or_else(|| Some((known().or_else(|| relations().position(|relation| relation.is_open))?, path.to_vec())))
    }

    pub fn origins_of(&self, (place, path): &Reference, target: &Target) -> Vec<Origin> {
        self.relations[*place].1.find(path, target).unwrap_or_default()
    }

    /// Also those of the columns that equal it.
    pub fn all_origins_of(&self, reference: Reference, target: &Target) -> Vec<Origin> {
        let mut same = vec![reference];
        let mut next = 0;
        while let Some(known) = same.get(next).cloned() {
            let others = self.equal.iter().filter(|pair| pair.contains(&known)).flatten();
            same.extend(others.filter(|other| !same.contains(other)).cloned().collect::<Vec<_>>());
            next += 1;
        }
        same.iter().flat_map(|reference| self.origins_of(reference, target)).collect()
    }
}
