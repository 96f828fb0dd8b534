//! Follows a statement through its CTEs, subqueries, unions and joins, and gathers what it asks of the table.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use sqlparser::ast::{
    BinaryOperator, Cte, Expr, GroupByExpr, JoinConstraint, JoinOperator, ObjectName, Query, Select, SelectFlavor,
    SelectItem, SelectItemQualifiedWildcardKind, SetExpr, Statement, TableAlias, TableFactor, TableWithJoins, Visit,
    Visitor, WindowType,
};
use sqlparser::dialect::{Dialect, DuckDbDialect, GenericDialect, PostgreSqlDialect, SparkSqlDialect};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::condition::{self, Reader};
use super::names::{self, Target};
use super::scope::{self, Origin, Relation, Scope, lower};
use super::{Finding, constant};
use crate::commands::advise::query::{Filter, Scan};

/// The limit on the steps of one walk. If each CTE uses the one before it twice, the steps double with every CTE.
const MAX_STEPS: usize = 5000;

fn parse(text: &str, dialect: &dyn Dialect) -> Result<Vec<Statement>, ParserError> {
    let mut parser = Parser::new(dialect).with_recursion_limit(200).try_with_sql(text)?;
    let mut statements = Vec::new();
    loop {
        while parser.consume_token(&Token::SemiColon) {}
        if parser.peek_token().token == Token::EOF {
            return Ok(statements);
        }
        statements.push(parser.parse_statement()?);
    }
}

pub fn analyse(text: &str, target: &Target) -> Result<Finding, String> {
    let text = match Vec::from_iter(text.splitn(4, ' '))[..] {
        [prepare, _, from, query] if prepare.eq_ignore_ascii_case("prepare") && from.eq_ignore_ascii_case("from") => {
            query
        }
        _ => text,
    };
    // The generic dialect covers Trino and Athena.
    let others: [&dyn Dialect; 3] = [&SparkSqlDialect, &DuckDbDialect, &PostgreSqlDialect {}];
    let starts_with_from = text.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("from "));
    let statements = parse(text, &GenericDialect)
        .or_else(|cause| others.into_iter().find_map(|dialect| parse(text, dialect).ok()).ok_or(cause))
        .or_else(|cause| {
            // DuckDB lets a query leave out `SELECT *`.
            if starts_with_from {
                parse(&format!("SELECT * {text}"), &DuckDbDialect).or(Err(cause))
            } else {
                Err(cause)
            }
        })
        .map_err(|cause| {
            cause.to_string().replace("sql parser error: ", "").replace("Line: 1, Column:", "character")
        })?;
    let mut walk = Walk { target, scans: Vec::new(), finding: Finding::default(), previews: BTreeSet::new(), steps: 0 };
    walk.read(&statements, &Scope::default(), &[]);
    if walk.steps > MAX_STEPS {
        return Err(format!("it has over {MAX_STEPS} parts"));
    }
    walk.previews.iter().for_each(|&scan| walk.scans[scan].1.clear());
    let scans = walk.scans.into_iter().map(|(filters, columns)| Scan { filter: Filter::all(filters), columns });
    Ok(Finding { scans: scans.collect(), ..walk.finding })
}

struct Walk<'a> {
    target: &'a Target,
    scans: Vec<(Vec<Filter>, BTreeSet<usize>)>,
    /// The scans that end after their first rows, and so read next to nothing.
    previews: BTreeSet<usize>,
    finding: Finding,
    steps: usize,
}

/// A visitor that notes the columns that some part of a statement uses, and walks the queries in it.
struct Uses<'a, 'b> {
    walk: &'a mut Walk<'b>,
    scope: &'a Scope,
    ctes: &'a [&'a Cte],
    depth: usize,
    /// The columns that each window function partitions by.
    windows: Vec<Vec<String>>,
}

impl Visitor for Uses<'_, '_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        if self.depth == 0 {
            let result = self.walk.query(query, self.ctes);
            self.walk.note(result.origins());
        }
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expression: &Expr) -> ControlFlow<()> {
        let target = self.walk.target;
        match (self.depth, expression) {
            (0, Expr::Function(function)) if function.over.is_some() => {
                self.windows.extend(function.over.iter().map(|window| match window {
                    WindowType::WindowSpec(spec) => {
                        spec.partition_by.iter().filter_map(|key| scope::path_of(key)?.pop()).collect()
                    }
                    WindowType::NamedWindow(_) => Vec::new(),
                }))
            }
            (0, _)
                if let Some(reference) =
                    scope::path_of(expression).and_then(|path| self.scope.resolve(&path, target)) =>
            {
                self.walk.note(self.scope.origins_of(&reference, target).iter());
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

/// Returns true if the `SELECT` passes on the rows of one table as they come.
fn is_plain(select: &Select) -> bool {
    let is_table =
        matches!(&select.from[..], [TableWithJoins { relation: TableFactor::Table { .. }, joins }] if joins.is_empty());
    is_table
        && select.distinct.is_none()
        && matches!(&select.group_by, GroupByExpr::Expressions(keys, _) if keys.is_empty())
}

fn parts_of(name: &ObjectName) -> Vec<String> {
    name.0.iter().filter_map(|part| part.as_ident()).map(lower).collect()
}

impl Walk<'_> {
    /// Notes the columns that `part` uses. Returns the columns that each of its window functions partitions by.
    fn read(&mut self, part: &impl Visit, scope: &Scope, ctes: &[&Cte]) -> Vec<Vec<String>> {
        let mut uses = Uses { walk: self, scope, ctes, depth: 0, windows: Vec::new() };
        let _ = part.visit(&mut uses);
        uses.windows
    }

    /// Notes the columns that `part` uses, and returns a relation whose own columns are unknown.
    fn opaque(&mut self, part: &impl Visit, scope: &Scope, ctes: &[&Cte]) -> Relation {
        self.read(part, scope, ctes);
        Relation::open()
    }

    fn note<'o>(&mut self, origins: impl Iterator<Item = &'o Origin>) {
        for Origin { scan, path, .. } in origins {
            // A field of a list's items is stored under other names.
            let mut paths = [path.as_str(), path.split('.').next().unwrap_or_default()].into_iter();
            let columns = paths.find_map(|path| Some(self.target.columns_under(path)).filter(|all| !all.is_empty()));
            self.scans[*scan].1.extend(columns.unwrap_or_default());
        }
    }

    fn query(&mut self, query: &Query, outer: &[&Cte]) -> Relation {
        let ctes: Vec<_> = outer.iter().copied().chain(query.with.iter().flat_map(|with| &with.cte_tables)).collect();
        let (mut result, scope) = self.set(&query.body, &ctes);
        self.read(&query.order_by, &scope, &ctes);
        if query.limit_clause.is_some() || query.fetch.is_some() {
            if query.order_by.is_none() && matches!(&*query.body, SetExpr::Select(select) if is_plain(select)) {
                self.previews.extend(
                    result
                        .origins()
                        .filter(|origin| origin.is_filterable && self.scans[origin.scan].0.is_empty())
                        .map(|origin| origin.scan),
                );
            }
            result.block_pushdown(&[]);
        }
        result
    }

    fn set(&mut self, body: &SetExpr, ctes: &[&Cte]) -> (Relation, Scope) {
        self.steps += 1;
        let result = match body {
            _ if self.steps > MAX_STEPS => Relation::open(),
            SetExpr::Select(select) => return self.select(select, ctes),
            SetExpr::Query(query) => self.query(query, ctes),
            SetExpr::SetOperation { left, right, .. } => {
                let mut left = self.set(left, ctes).0;
                let mut right = self.set(right, ctes).0;
                left.named.iter_mut().zip(right.named.drain(..)).for_each(|(ours, theirs)| ours.1.extend(theirs.1));
                left.append(right);
                left
            }
            other => self.opaque(other, &Scope::default(), ctes),
        };
        (result, Scope::default())
    }

    fn select(&mut self, select: &Select, ctes: &[&Cte]) -> (Relation, Scope) {
        let mut scope = Scope::default();
        let mut conditions = Vec::new();
        select.from.iter().for_each(|from| self.joined(from, ctes, &mut scope, &mut conditions));
        conditions.extend(&select.selection);
        for condition in conditions.iter().flat_map(|all| condition::operands(all, &BinaryOperator::And)) {
            if let Expr::BinaryOp { left, op: BinaryOperator::Eq, right } = condition
                && let [Some(left), Some(right)] =
                    [left, right].map(|side| scope.resolve(&scope::path_of(side)?, self.target))
            {
                scope.equal.push([left, right]);
            }
        }
        conditions.into_iter().for_each(|condition| self.restrict(condition, &scope, 0..scope.relations.len(), ctes));
        self.read(&select.lateral_views, &scope, ctes);
        self.read(&select.group_by, &scope, ctes);
        self.read(&select.having, &scope, ctes);
        self.read(&select.named_window, &scope, ctes);
        (self.projection(select, &scope, ctes), scope)
    }

    /// Returns the columns that a `SELECT` gives out.
    fn projection(&mut self, select: &Select, scope: &Scope, ctes: &[&Cte]) -> Relation {
        let mut result = Relation::default();
        let mut windows = self.read(&select.qualify, scope, ctes);
        let star = |alias: Option<&String>, result: &mut Relation| {
            let meant = scope.relations.iter().filter(|(name, _)| alias.is_none_or(|alias| alias == name));
            meant.for_each(|(_, relation)| result.append(relation.clone()));
        };
        if select.flavor == SelectFlavor::FromFirstNoSelect {
            star(None, &mut result);
        }
        for item in &select.projection {
            let (expression, alias) = match item {
                SelectItem::UnnamedExpr(expression) | SelectItem::ExprWithAliases { expr: expression, .. } => {
                    (expression, None)
                }
                SelectItem::ExprWithAlias { expr, alias } => (expr, Some(lower(alias))),
                SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::Expr(expression), _) => {
                    (expression, None)
                }
                SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), _) => {
                    star(parts_of(name).last(), &mut result);
                    continue;
                }
                SelectItem::Wildcard(options) => {
                    for replaced in options.opt_replace.iter().flat_map(|replace| &replace.items) {
                        self.read(&replaced.expr, scope, ctes);
                        result.named.push((lower(&replaced.column_name), Vec::new()));
                    }
                    star(None, &mut result);
                    continue;
                }
            };
            let path = scope::path_of(expression);
            // A column that is only passed on is read if something above uses it.
            let origins = match path.as_ref().and_then(|path| scope.resolve(path, self.target)) {
                Some(reference) => scope.origins_of(&reference, self.target),
                None => {
                    windows.extend(self.read(expression, scope, ctes));
                    Vec::new()
                }
            };
            result.named.push((alias.or_else(|| path?.pop()).unwrap_or_default(), origins));
        }
        for keys in windows {
            // A filter on what a window is partitioned by changes none of its results.
            let passed: Vec<_> = keys
                .iter()
                .filter_map(|key| Some((key.clone(), result.find(std::slice::from_ref(key), self.target)?)))
                .collect();
            result.named.extend(passed);
            result.block_pushdown(&keys);
        }
        result
    }

    /// Applies a condition to the scans of some of the scope's relations.
    fn restrict(&mut self, condition: &Expr, scope: &Scope, relations: std::ops::Range<usize>, ctes: &[&Cte]) {
        self.read(condition, scope, ctes);
        let origins = scope.relations[relations].iter().flat_map(|(_, relation)| relation.origins());
        for scan in BTreeSet::from_iter(origins.map(|origin| origin.scan)) {
            self.scans[scan].0.push(Reader { scope, target: self.target, scan }.filter(condition));
        }
        for part in condition::operands(condition, &BinaryOperator::And) {
            if let Expr::BinaryOp { left: subject, .. }
            | Expr::Between { expr: subject, .. }
            | Expr::In { expr: subject, .. } = part
                && let Some(path) = scope::path_of(subject)
            {
                let relation = scope.resolve(&path, self.target).map(|(index, path)| (&scope.relations[index].1, path));
                self.finding.has_unknown_column |=
                    relation.is_none_or(|(it, path)| !it.is_open && it.find(&path, self.target).is_none());
            }
        }
    }

    /// Adds the relations to the scope, and the conditions of inner joins to `conditions`.
    fn joined<'q>(
        &mut self,
        from: &'q TableWithJoins,
        ctes: &[&Cte],
        scope: &mut Scope,
        conditions: &mut Vec<&'q Expr>,
    ) {
        use JoinOperator as J;
        let first = scope.relations.len();
        self.factor(&from.relation, ctes, scope, conditions);
        for join in &from.joins {
            let middle = scope.relations.len();
            self.factor(&join.relation, ctes, scope, conditions);
            // The condition of an outer join filters only the side whose rows may be left out.
            let (constraint, filtered) = match &join.join_operator {
                J::Join(on) | J::Inner(on) | J::CrossJoin(on) | J::Semi(on) | J::LeftSemi(on) | J::RightSemi(on) => {
                    (on, None)
                }
                J::Left(on) | J::LeftOuter(on) | J::Anti(on) | J::LeftAnti(on) => {
                    (on, Some(middle..scope.relations.len()))
                }
                J::Right(on) | J::RightOuter(on) | J::RightAnti(on) => (on, Some(first..middle)),
                J::FullOuter(on) | J::AsOf { constraint: on, .. } => (on, Some(0..0)),
                _ => continue,
            };
            scope.has_outer_join |= filtered.is_some();
            match (constraint, filtered) {
                (JoinConstraint::On(condition), None) => conditions.push(condition),
                (JoinConstraint::On(condition), Some(filtered)) => self.restrict(condition, scope, filtered, ctes),
                (JoinConstraint::Using(names), _) => {
                    for (path, left) in names
                        .iter()
                        .map(parts_of)
                        .flat_map(|path| (first..middle).map(move |left| (path.clone(), left)))
                    {
                        let pair = [(left, path.clone()), (middle, path)];
                        pair.iter().for_each(|side| self.note(scope.origins_of(side, self.target).iter()));
                        scope.equal.push(pair);
                    }
                }
                _ => {}
            }
        }
    }

    fn factor<'q>(
        &mut self,
        factor: &'q TableFactor,
        ctes: &[&Cte],
        scope: &mut Scope,
        conditions: &mut Vec<&'q Expr>,
    ) {
        let (name, relation, alias) = match factor {
            TableFactor::Table { name, alias, args, .. } => {
                let parts = parts_of(name);
                let last = parts.last().cloned().unwrap_or_default();
                let path = args.as_ref().and_then(|call| match constant::arguments(&call.args).first()? {
                    Expr::Array(paths) => constant::literal(paths.elem.first()?),
                    path => constant::literal(path),
                });
                // A CTE sees only those before it, which also ends a recursive one.
                let cte = ctes.iter().rposition(|cte| parts == [lower(&cte.alias.name)] && args.is_none());
                let relation = match (cte, path) {
                    (Some(at), _) => renamed(self.query(&ctes[at].query, &ctes[..at]), Some(&ctes[at].alias)),
                    (_, Some(path)) => self.table(names::table_of_path(&path)),
                    _ if args.is_some() => self.opaque(args, scope, ctes),
                    _ if last.contains('/') => self.table(names::table_of_path(&last)),
                    _ => self.table(parts.join(".")),
                };
                (last, relation, alias.as_ref())
            }
            TableFactor::Derived { subquery, alias, .. } => (String::new(), self.query(subquery, ctes), alias.as_ref()),
            TableFactor::NestedJoin { table_with_joins, .. } => {
                return self.joined(table_with_joins, ctes, scope, conditions);
            }
            other => (String::new(), self.opaque(other, scope, ctes), None),
        };
        scope.relations.push((alias.map_or(name, |alias| lower(&alias.name)), renamed(relation, alias)));
    }

    fn table(&mut self, name: String) -> Relation {
        let is_ours = self.target.is_called(&name);
        if !self.finding.tables.contains(&name) {
            self.finding.tables.push(name);
        }
        self.steps += 1;
        if !is_ours || self.steps > MAX_STEPS {
            return Relation::open();
        }
        self.scans.push(Default::default());
        let whole = Origin { scan: self.scans.len() - 1, path: String::new(), is_filterable: true };
        Relation { whole: vec![whole], ..Relation::default() }
    }
}

fn renamed(mut relation: Relation, alias: Option<&TableAlias>) -> Relation {
    let names = alias.into_iter().flat_map(|alias| &alias.columns);
    relation.named.iter_mut().zip(names).for_each(|(column, name)| column.0 = lower(&name.name));
    relation
}
