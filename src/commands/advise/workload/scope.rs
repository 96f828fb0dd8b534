//! Resolves the names in a `SELECT`, and traces them back to the scans of the table.

use sqlparser::ast::{Expr, Ident};

use super::constant::name_of;
use super::names::Target;

/// One column of a scan, or all of its columns.
#[derive(Clone, PartialEq, Eq)]
pub struct Origin {
    pub scan: usize,
    /// The column's dotted path. It is empty for all columns.
    pub path: String,
    /// True if a filter can be pushed down to the scan. A `LIMIT` on the way prevents that.
    pub is_filterable: bool,
}

/// The columns of a table or a subquery.
#[derive(Clone, Default)]
pub struct Relation {
    /// The columns that have names. A computed column has no origin, and a column of a union has several.
    pub named: Vec<(String, Vec<Origin>)>,
    /// The scans whose columns are all passed on, as by `SELECT *`.
    pub whole: Vec<Origin>,
    /// True if the relation also has the unknown columns of some other table.
    pub is_open: bool,
}

impl Relation {
    pub fn open() -> Self {
        Self { is_open: true, ..Self::default() }
    }

    pub fn origins(&self) -> impl Iterator<Item = &Origin> {
        self.named.iter().flat_map(|(_, origins)| origins).chain(&self.whole)
    }

    /// Prevents filters from being pushed down, except those on the columns in `except`.
    pub fn block_pushdown(&mut self, except: &[String]) {
        let named = self.named.iter_mut().flat_map(|(_, origins)| origins);
        named.chain(&mut self.whole).for_each(|origin| origin.is_filterable &= except.contains(&origin.path));
    }

    pub fn append(&mut self, other: Self) {
        self.named.extend(other.named);
        self.whole.extend(other.whole);
        self.is_open |= other.is_open;
    }

    /// Returns the origins of the column at `path`, or `None` if the relation is not known to have such a column.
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

/// A relation's index in the scope, and the path of a column within that relation.
pub type Reference = (usize, Vec<String>);

#[derive(Clone, Default)]
pub struct Scope {
    /// The relations of the `FROM` clause, each with its alias.
    pub relations: Vec<(String, Relation)>,
    /// The pairs of columns that a join makes equal, so that a filter on one holds for the other.
    pub equal: Vec<[Reference; 2]>,
    /// True if there is an outer join, which makes nulls that no scan has read.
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
        // The parser reads `user` as a function, but Spark and Trino read it as a column.
        Expr::Function(function) if name_of(function) == "user" => Some(vec!["user".into()]),
        _ => None,
    }
}

impl Scope {
    /// Finds the relation that a column belongs to. A name without a qualifier belongs to the target table if that has
    /// such a column: if another table had it too, the query would be ambiguous.
    pub fn resolve(&self, path: &[String], target: &Target) -> Option<Reference> {
        let index_of = |alias: &String| self.relations.iter().position(|(name, _)| name == alias);
        let qualified = (1..path.len()).find_map(|at| Some((index_of(&path[at - 1])?, path[at..].to_vec())));
        let relations = || self.relations.iter().map(|(_, relation)| relation);
        let known = || relations().position(|relation| relation.find(path, target).is_some());
        qualified
            .or_else(|| Some((known().or_else(|| relations().position(|relation| relation.is_open))?, path.to_vec())))
    }

    pub fn origins_of(&self, (index, path): &Reference, target: &Target) -> Vec<Origin> {
        self.relations[*index].1.find(path, target).unwrap_or_default()
    }

    /// Returns the origins of a column, and of all the columns that equal it.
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
