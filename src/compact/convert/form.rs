//! What the new files will be like: their schema, their order, and how large a pile will come out.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::compact::context::Context;
use crate::config::convert::Scheme;
use crate::config::{Layout, Settings};
use crate::error::Result;
use crate::ingest::{Dealt, Names, Pile, Plan, Router, empty_piece};
use crate::model::column_name::ColumnName;
use crate::model::order::{SortColumn, SortKey};
use crate::model::schema::Shape;
use crate::plan::order;
use crate::rewrite::{Input, Inspector, Reading, Task, predict};
use crate::scratch::Source;

pub struct Form {
    pub router: Router,
    pub shape: Shape,
    pub order: Vec<SortKey>,
    pub layout: Layout,
    /// The bytes of a file with no rows, and those that a pile's weight adds.
    overhead: u64,
    bytes_per_weight: f64,
}

/// A sample and its weight, which is rewritten as if it stood for a pile of this many rows.
pub struct Trial {
    piece: Arc<dyn Source>,
    weight: u64,
    rows: u64,
}

impl Form {
    /// Checks the columns that the settings name.
    pub fn new(context: &Context, plan: &Plan, scheme: &Scheme) -> Result<Self> {
        let (router, names) = (Router::new(&plan.schema, scheme)?, Names::of(plan.schema.fields()));
        let empty = empty_piece(&router.schema)?;
        let shape = context.inspector.facts_of(&Inspector::tail_of(&empty)?, empty.size())?.shape();
        let spelt = |name: &ColumnName| match name {
            ColumnName::Dotted(text) if let Some(index) = names.find(text) => {
                ColumnName::Dotted(names.all()[index].clone())
            }
            ColumnName::Path(path) if let Some(index) = names.find(&path[0]) => {
                ColumnName::Path([&names.all()[index..=index], &path[1..]].concat())
            }
            _ => name.clone(),
        };
        let sort = Vec::from_iter(
            context.settings.sort.iter().map(|column| SortColumn { name: spelt(&column.name), ..column.clone() }),
        );
        let bloom = context.settings.layout.bloom.as_ref().map(|names| names.iter().map(spelt).collect());
        let settings =
            Settings { sort, layout: Layout { bloom, ..context.settings.layout.clone() }, ..context.settings.clone() };
        order::check(
            &settings,
            std::slice::from_ref(&shape.schema),
            &BTreeSet::from_iter(router.keys.iter().map(|(name, _)| name.clone())),
        )?;
        let (order, overhead) = (
            order::resolve(&settings.sort, &shape.schema),
            empty.size() + 200 + 120 * shape.schema.leaves.len() as u64,
        );
        Ok(Self { router, shape, order, layout: settings.layout, overhead, bytes_per_weight: 0.25 })
    }

    pub fn task<'a>(&'a self, context: &'a Context) -> Task<'a> {
        let Self { shape, order, layout, .. } = self;
        Task { meaning: &shape.meaning, order, layout, may_copy: false, ..context.task_to_read(&shape.schema) }
    }

    pub fn input(&self, context: &Context, piece: Arc<dyn Source>) -> Result<Input> {
        let footer = context.inspector.footer_of(&*piece)?;
        Input::open(
            piece,
            footer,
            Reading { schema: &self.shape.schema, page_limit: context.page_limit(), is_sample: false },
        )
    }

    pub fn trial(dealt: &[&Dealt]) -> Option<Trial> {
        let (piece, weight) = dealt.iter().find_map(|dealt| dealt.sample.clone())?;
        let mut rows = Vec::from_iter(dealt.iter().flat_map(|dealt| &dealt.piles).map(|pile| pile.digest.rows));
        rows.sort_unstable();
        Some(Trial { piece, weight, rows: *rows.get(rows.len() * 3 / 4)? })
    }

    pub fn tried_on(mut self, context: &Context, trial: Option<Trial>) -> Result<Self> {
        let Some(Trial { piece, weight, rows }) = trial else { return Ok(self) };
        let input = self.input(context, piece)?;
        let (sampled, size) = (input.footer.rows(), input.source.size());
        let rows = rows.max(sampled);
        let factor = rows as f64 / sampled.max(1) as f64;
        let (picks, inputs) = (predict::pick_rows(&[sampled], sampled), BTreeMap::from([(0, input)]));
        let predicted = predict::predict(&self.task(context), &picks, &inputs, (rows, (size as f64 * factor) as u64));
        let bytes = predicted.map_err(|failure| failure.into_error())?.bytes;
        self.bytes_per_weight =
            bytes.saturating_sub(self.overhead).max(bytes / 16) as f64 / (weight.max(1) as f64 * factor);
        Ok(self)
    }

    pub fn predicted(&self, pile: &Pile) -> u64 {
        self.overhead + (pile.weight as f64 * self.bytes_per_weight) as u64
    }
}
