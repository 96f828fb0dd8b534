//! Evaluates expressions that hold no column, as far as they are made of dates and plain numbers.

use std::ops::ControlFlow;

use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};
use sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, UnaryOperator, Value,
    visit_expressions,
};

use crate::commands::advise::query::Literal;

const MAX_DEPTH: usize = 32;

pub fn name_of(function: &Function) -> String {
    function.name.to_string().to_lowercase()
}

pub fn arguments(arguments: &[FunctionArg]) -> Vec<&Expr> {
    let plain = |argument| {
        if let &FunctionArg::Unnamed(FunctionArgExpr::Expr(ref expression)) = argument {
            Some(expression)
        } else {
            None
        }
    };
    arguments.iter().filter_map(plain).collect()
}

pub fn arguments_of(function: &Function) -> Vec<&Expr> {
    if let FunctionArguments::List(list) = &function.args { arguments(&list.args) } else { Vec::new() }
}

pub fn is_constant(expression: &Expr) -> bool {
    let visit = |inner: &Expr| match inner {
        Expr::Identifier(name) if name.value.starts_with(['@', '$', ':']) => ControlFlow::Continue(()),
        Expr::Function(function) if ["rand", "random", "uuid", "user"].contains(&name_of(function).as_str()) => {
            ControlFlow::Break(())
        }
        Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::Subquery(_) => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    visit_expressions(expression, visit).is_continue()
}

pub fn literal(expression: &Expr) -> Literal {
    evaluate(expression, 0)
}

fn evaluate(expression: &Expr, depth: usize) -> Literal {
    let inner = |expression: &Expr| (depth < MAX_DEPTH).then(|| evaluate(expression, depth + 1)).flatten();
    match expression {
        Expr::Value(found) => match &found.value {
            Value::Number(digits, _) => Some(digits.clone()),
            Value::Boolean(truth) => Some(truth.to_string()),
            other => other.clone().into_string(),
        },
        Expr::TypedString(typed) => typed.value.clone().into_string(),
        Expr::Nested(plain)
        | Expr::Cast { expr: plain, .. }
        | Expr::UnaryOp { op: UnaryOperator::Plus, expr: plain } => inner(plain),
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => Some(format!("-{}", inner(expr)?)),
        Expr::Interval(interval) => {
            let unit = interval.leading_field.as_ref().map(ToString::to_string).unwrap_or_default();
            Some(format!("{} {unit}", inner(&interval.value)?).trim().to_lowercase())
        }
        Expr::BinaryOp { left, op: BinaryOperator::Plus, right } => sum(&inner(left)?, &inner(right)?, false),
        Expr::BinaryOp { left, op: BinaryOperator::Minus, right } => sum(&inner(left)?, &inner(right)?, true),
        Expr::Function(function) => {
            // The current time is cut to the day, so that two runs on one day give the same advice.
            let today = || TimeZone::UTC.to_datetime(Timestamp::now()).date().to_string();
            match (name_of(function).as_str(), &arguments_of(function)[..]) {
                ("current_date" | "current_timestamp" | "now" | "today", []) => Some(today()),
                (
                    "date" | "to_date" | "timestamp" | "to_timestamp" | "from_iso8601_date" | "from_iso8601_timestamp",
                    [text],
                ) => inner(text),
                ("date_parse" | "parse_datetime" | "to_date" | "to_timestamp" | "strptime", [text, _]) => inner(text),
                ("from_unixtime", [seconds]) => {
                    Some(Timestamp::from_second(inner(seconds)?.parse().ok()?).ok()?.to_string())
                }
                ("date_add", [date, days]) => sum(&inner(date)?, &inner(days)?, false),
                ("date_sub", [date, days]) => sum(&inner(date)?, &inner(days)?, true),
                ("date_add", [unit, count, date]) => {
                    sum(&inner(date)?, &format!("{} {}", inner(count)?, inner(unit)?), false)
                }
                _ => None,
            }
        }
        _ => None,
    }
}

/// Adds `b` to `a`, or subtracts it. They are two numbers, or a time and either an interval or a number of days.
fn sum(a: &str, b: &str, is_negated: bool) -> Literal {
    if let (Ok(a), Ok(b)) = (a.parse::<i64>(), b.parse::<i64>()) {
        return Some((if is_negated { a.checked_sub(b) } else { a.checked_add(b) })?.to_string());
    }
    if let (Ok(a), Ok(b)) = (a.parse::<f64>(), b.parse::<f64>()) {
        return Some(format!("{:.9}", if is_negated { a - b } else { a + b }));
    }
    let span: Span = b.parse().or_else(|_| format!("{b} days").parse()).ok()?;
    let time = a.parse::<DateTime>().ok()?.checked_add(if is_negated { span.negate() } else { span }).ok()?;
    Some(if time == DateTime::from(Date::from(time)) { time.date().to_string() } else { time.to_string() })
}
