//! Turns a SQL condition into the filter that it puts on one scan.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use sqlparser::ast::{BinaryOperator as Operator, DataType, Expr, InTarget, UnaryOperator};

use super::constant;
use super::names::Target;
use super::scope::{self, Scope};
use crate::commands::advise::query::{Filter, Literal};

/// Returns the operands of a chain of one operator. It does not recurse, since a chain may be very long.
pub fn operands<'a>(expression: &'a Expr, operator: &Operator) -> Vec<&'a Expr> {
    let mut found = Vec::new();
    let mut waiting = vec![expression];
    while let Some(next) = waiting.pop() {
        match next {
            Expr::BinaryOp { left, op, right } if op == operator => waiting.extend([&**right, &**left]),
            Expr::Nested(inner) => waiting.push(inner),
            _ => found.push(next),
        }
    }
    found
}

pub struct Reader<'a> {
    pub scope: &'a Scope,
    pub target: &'a Target,
    pub scan: usize,
}

impl Reader<'_> {
    pub fn filter(&self, condition: &Expr) -> Filter {
        let is = |expression, truth: bool| {
            self.compare(expression, |column| Filter::equals(column, Some(truth.to_string())))
        };
        match condition {
            Expr::Nested(inner) => self.filter(inner),
            Expr::BinaryOp { op: op @ (Operator::And | Operator::Or), .. } => {
                let parts = operands(condition, op).into_iter().map(|part| self.filter(part));
                if *op == Operator::And { Filter::all(parts) } else { Filter::either(parts) }
            }
            Expr::BinaryOp { left, op, right } => {
                Filter::all([self.binary(left, op, right, false), self.binary(right, op, left, true)])
            }
            Expr::IsNotDistinctFrom(left, right) => self.binary(left, &Operator::Eq, right, false),
            Expr::Between { expr, negated: false, low, high } => Filter::all([
                self.binary(expr, &Operator::GtEq, low, false),
                self.binary(expr, &Operator::LtEq, high, false),
            ]),
            Expr::In { expr, target: InTarget::List(list), negated: false, .. } => {
                Filter::either(list.iter().map(|value| self.binary(expr, &Operator::Eq, value, false)))
            }
            Expr::AnyOp { left, compare_op: Operator::Eq, right, .. } => self.among(left, right),
            Expr::Like { negated: false, expr, pattern, .. } => match constant::literal(pattern) {
                Some(pattern) => match pattern.find(['%', '_', '\\']) {
                    None => self.compare(expr, |column| Filter::equals(column, Some(pattern.clone()))),
                    Some(0) => Filter::Any,
                    Some(end) => self.compare(expr, |column| Filter::starts_with(column, &pattern[..end])),
                },
                None => Filter::Any,
            },
            Expr::Function(function) => {
                match (constant::name_of(function).as_str(), &constant::arguments_of(function)[..]) {
                    ("contains" | "array_contains" | "list_contains", [list, subject]) => self.among(subject, list),
                    ("starts_with" | "startswith", [text, start]) if let Some(start) = constant::literal(start) => {
                        self.compare(text, |column| Filter::starts_with(column, &start))
                    }
                    _ => Filter::Any,
                }
            }
            Expr::IsNull(inner) if !self.scope.has_outer_join => self.compare(inner, Filter::IsNull),
            Expr::IsTrue(inner) => is(inner, true),
            Expr::IsFalse(inner) | Expr::UnaryOp { op: UnaryOperator::Not, expr: inner } => is(inner, false),
            other => is(other, true),
        }
    }

    fn among(&self, subject: &Expr, list: &Expr) -> Filter {
        let values = match list {
            Expr::Array(array) => array.elem.iter().collect(),
            Expr::Function(function) if constant::name_of(function) == "array" => constant::arguments_of(function),
            _ => Vec::new(),
        };
        Filter::either(values.into_iter().map(|value| self.binary(subject, &Operator::Eq, value, false)))
    }

    /// Applies `test` to each column of the scan that the expression names, or is known to equal.
    fn compare(&self, expression: &Expr, test: impl Fn(usize) -> Filter) -> Filter {
        let reference = scope::path_of(expression).and_then(|path| self.scope.resolve(&path, self.target));
        let origins = reference.map(|reference| self.scope.all_origins_of(reference, self.target)).unwrap_or_default();
        let own = origins.iter().filter(|origin| origin.scan == self.scan && origin.is_filterable);
        let columns: std::collections::BTreeSet<_> =
            own.filter_map(|origin| self.target.column(&origin.path)).collect();
        Filter::all(columns.into_iter().map(test))
    }

    fn constant(&self, expression: &Expr) -> Option<Literal> {
        match expression {
            // Spark reads a name in double quotes as a string.
            Expr::Identifier(name) if name.quote_style == Some('"') => {
                self.scope.resolve(&[scope::lower(name)], self.target).is_none().then(|| Some(name.value.clone()))
            }
            _ => constant::is_constant(expression).then(|| constant::literal(expression)),
        }
    }

    fn binary(&self, subject: &Expr, operator: &Operator, value: &Expr, is_flipped: bool) -> Filter {
        let Some(first) = self.constant(value) else { return Filter::Any };
        // A comparison with the day of a timestamp covers every instant of that day.
        let (subject, last) = match day_of(subject) {
            Some(time) => (
                time,
                first
                    .as_ref()
                    .map(|day| if day.len() == 10 { format!("{day}T23:59:59.999999999") } else { day.clone() }),
            ),
            None => (subject, first.clone()),
        };
        let (low, high): (Bound<Literal>, Bound<Literal>) = match (operator, is_flipped) {
            (Operator::Eq | Operator::Spaceship, _) => (Included(first), Included(last)),
            (Operator::Gt, false) | (Operator::Lt, true) => (Excluded(last), Unbounded),
            (Operator::GtEq, false) | (Operator::LtEq, true) => (Included(first), Unbounded),
            (Operator::Lt, false) | (Operator::Gt, true) => (Unbounded, Excluded(first)),
            (Operator::LtEq, false) | (Operator::GtEq, true) => (Unbounded, Included(last)),
            _ => return Filter::Any,
        };
        self.compare(subject, |column| Filter::Range { column, low: low.clone(), high: high.clone() })
    }
}

fn day_of(expression: &Expr) -> Option<&Expr> {
    match expression {
        Expr::Cast { expr, data_type: DataType::Date, .. } => Some(expr),
        Expr::Function(function) => match (constant::name_of(function).as_str(), &constant::arguments_of(function)[..])
        {
            ("date" | "to_date", [time]) => Some(time),
            ("date_trunc", [unit, time]) if constant::literal(unit)?.eq_ignore_ascii_case("day") => Some(time),
            _ => None,
        },
        _ => None,
    }
}
