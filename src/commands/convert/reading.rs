//! Reads sources into piles: by a guess at their types, and again only if all the evidence says otherwise.

use std::ops::Range;

use lakepress_core::error::{Error, Result};
use lakepress_core::file::Protection;
use lakepress_ingest::settings::Conversion;
use lakepress_ingest::{
    Assumed, Building, InferredSchema, Keeping, Names, Observations, Partitioned, Partitioner, Pass, Router, decide,
};
use tokio::runtime::Handle;

use super::fetch::Files;
use super::sources::Listed;
use crate::model::event::Event;
use crate::table::plain::folder::NamedFolder;

/// A guess, the quoting, the votes, the spellings, the types and the bad rows may each take one, and some a second.
const MAX_PASSES: usize = 9;

pub struct Reading {
    pub plan: InferredSchema,
    pub seen: Observations,
    /// The rows of the sources that were to be kept.
    pub kept: Partitioned,
    /// The others, which are only counted.
    pub counted: Partitioned,
    pub notices: Vec<String>,
    /// Of each source that was kept.
    pub protections: Vec<Protection>,
}

struct Reader<'a> {
    named: &'a NamedFolder,
    conversion: &'a Conversion,
    supply: Files<'a>,
    urls: Vec<String>,
    /// How many of the sources are kept.
    kept: usize,
}

impl Reader<'_> {
    fn pass<'p>(&'p self, assumed: &'p Assumed, building: Option<Building<'p>>) -> Pass<'p> {
        let Self { named, conversion, supply, urls, .. } = self;
        let pool = &named.reader.resources.pool;
        let memory = named.reader.resources.rewrite.total();
        let stop = &named.session.stop;
        Pass { conversion, supply, urls, assumed, building, pool, memory, stop, is_schema_wrong: false.into() }
    }

    /// No piles, if the plan does not fit.
    fn part(
        &self,
        sources: Range<usize>,
        assumed: &Assumed,
        how: Option<(&InferredSchema, &Router, bool)>,
        keeping: Keeping<'_>,
    ) -> Result<(Observations, Option<Partitioned>)> {
        let partitioner = how.map(|(_, router, _)| Partitioner::new(router, keeping)).transpose()?;
        let pass = self.pass(
            assumed,
            how.zip(partitioner.as_ref()).map(|((plan, _, is_final), partitioner)| Building {
                plan,
                partitioner,
                is_final,
            }),
        );
        let seen = pass.run(sources)?;
        let size = pass.flush_bytes();
        let is_schema_wrong = pass.is_schema_wrong.into_inner();
        Ok((
            seen,
            partitioner
                .filter(|_| !is_schema_wrong)
                .map(|partitioner| partitioner.finish(&self.named.reader.resources.pool, size))
                .transpose()?,
        ))
    }

    fn all(
        &self,
        assumed: &Assumed,
        plan: Option<&InferredSchema>,
        is_final: bool,
    ) -> Result<(Observations, Option<[Partitioned; 2]>)> {
        self.named.session.emit(Event::Started { bytes: self.supply.files.iter().map(|file| file.entry.size).sum() });
        let router = plan.map(|plan| Router::new(&plan.schema, &self.conversion.scheme)).transpose();
        let router = if is_final { router? } else { router.unwrap_or(None) };
        let how = plan.zip(router.as_ref()).map(|(plan, router)| (plan, router, is_final));
        let spill_buffer = self.named.reader.resources.spill_buffer();
        let (mut seen, kept) = self.part(0..self.kept, assumed, how, Keeping::Spilled(&spill_buffer))?;
        let (more, counted) =
            self.part(self.kept..self.urls.len(), assumed, how.filter(|_| kept.is_some()), Keeping::Counted)?;
        seen.merge(more);
        Ok((seen, kept.zip(counted).map(Into::into)))
    }

    fn infer(&self, earlier: Option<&InferredSchema>) -> Result<Reading> {
        let mut assumed = Assumed::new(self.conversion, earlier);
        let glance = self.pass(&assumed, None).glance(0..self.urls.len());
        let guess =
            decide(&glance, self.conversion, earlier, &self.urls).ok().inspect(|guess| _ = assumed.learn(guess));
        let mut plan = guess.map(|guess| guess.plan).or(earlier.cloned());
        let table = earlier.map(|plan| Names::of(plan.schema.fields())).unwrap_or_default();
        let mut is_final = false;
        for _ in 0..MAX_PASSES {
            let (seen, partitioned) = self.all(&assumed, plan.as_ref(), is_final)?;
            seen.headers.check(&table, self.conversion, &self.urls)?;
            let decision = decide(&seen, self.conversion, earlier, &self.urls)?;
            is_final = assumed.learn(&decision);
            if is_final && let Some(doubt) = decision.doubt {
                return Err(doubt);
            }
            let is_blank = decision.plan.schema.fields().is_empty();
            let stands = is_final && plan.is_some_and(|plan| plan.builds_like(&decision.plan));
            if let Some([kept, counted]) = if stands { partitioned } else { None }.or(is_blank.then(Default::default)) {
                let notices = [seen.remarks.notices(&self.urls), decision.notices].concat();
                let protections = self.supply.protections.lock().clone();
                return Ok(Reading { plan: decision.plan, seen, kept, counted, notices, protections });
            }
            plan = Some(decision.plan);
        }
        Err(Error::failed("the types of the sources do not settle; give them with --schema, and please report this"))
    }

    fn by(&self, plan: InferredSchema) -> Result<Reading> {
        let (seen, partitioned) = self.all(&Assumed::new(self.conversion, Some(&plan)), Some(&plan), true)?;
        let [kept, counted] = partitioned.ok_or_else(|| Error::failed("the sources no longer fit their types"))?;
        Ok(Reading {
            plan,
            seen,
            kept,
            counted,
            notices: Vec::new(),
            protections: self.supply.protections.lock().clone(),
        })
    }
}

pub enum Types {
    /// Over all the sources, beside those of the rows that the table has.
    Inferred(Option<InferredSchema>),
    Fixed(InferredSchema),
}

/// The rows of the first `kept` files are kept.
pub async fn read(
    named: &NamedFolder,
    conversion: &Conversion,
    files: &[Listed],
    kept: usize,
    types: Types,
) -> Result<Reading> {
    let named = named.clone();
    let conversion = conversion.clone();
    let files = files.to_vec();
    let runtime = Handle::current();
    let read = move || {
        let urls = files.iter().map(Listed::url).collect();
        let supply =
            Files { named: &named, files: &files, runtime, protections: vec![Protection::default(); kept].into() };
        let reader = Reader { named: &named, conversion: &conversion, supply, urls, kept };
        match types {
            Types::Inferred(earlier) => reader.infer(earlier.as_ref()),
            Types::Fixed(plan) => reader.by(plan),
        }
    };
    tokio::task::spawn_blocking(read).await?
}
