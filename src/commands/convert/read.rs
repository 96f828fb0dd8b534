//! Reads sources into partition buffers. It guesses their types from a sample, and reads them again only if a full pass
//! contradicts the guess.

use std::ops::Range;

use lakepress_core::error::{Error, Result};
use lakepress_core::file::Protection;
use lakepress_ingest::settings::Conversion;
use lakepress_ingest::{
    Assumed, InferredSchema, Names, Observations, Partitioned, Partitioner, Pass, Router, RowHandling, RowTarget,
    decide,
};
use tokio::runtime::Handle;

use super::fetch::SourceFetcher;
use super::sources::Listed;
use crate::model::event::Event;
use crate::table::plain::folder::NamedFolder;

/// The guess, the quoting, the locale hints, the spellings, the types and the bad rows may each take one pass, and some
/// of them a second.
const MAX_PASSES: usize = 9;

pub struct ReadResult {
    pub inferred: InferredSchema,
    pub seen: Observations,
    /// The rows of the sources that were to be kept.
    pub kept: Partitioned,
    /// The rows of the other sources, which are only counted.
    pub counted: Partitioned,
    pub notices: Vec<String>,
    /// The protection of each source that was kept.
    pub protections: Vec<Protection>,
}

/// The schema and the router by which a pass builds rows.
#[derive(Clone, Copy)]
struct Target<'a> {
    inferred: &'a InferredSchema,
    router: &'a Router,
    is_final: bool,
}

struct Reader<'a> {
    named: &'a NamedFolder,
    conversion: &'a Conversion,
    provider: SourceFetcher<'a>,
    urls: Vec<String>,
    /// The number of leading sources whose rows are kept.
    kept: usize,
}

impl Reader<'_> {
    fn pass<'p>(&'p self, assumed: &'p Assumed, building: Option<RowTarget<'p>>) -> Pass<'p> {
        let Self { named, conversion, provider, urls, .. } = self;
        let pool = &named.reader.resources.pool;
        let memory = named.reader.resources.rewrite.total();
        let stop = &named.session.stop;
        Pass { conversion, provider, urls, assumed, building, pool, memory, stop, is_schema_wrong: false.into() }
    }

    /// Runs a pass over some of the sources. It returns no rows if there is no target, or if its schema does not fit.
    fn read_range(
        &self,
        sources: Range<usize>,
        assumed: &Assumed,
        target: Option<Target<'_>>,
        keeping: RowHandling<'_>,
    ) -> Result<(Observations, Option<Partitioned>)> {
        let partitioner = target.map(|target| Partitioner::new(target.router, keeping)).transpose()?;
        let building = target
            .zip(partitioner.as_ref())
            .map(|(Target { inferred, is_final, .. }, partitioner)| RowTarget { inferred, partitioner, is_final });
        let pass = self.pass(assumed, building);
        let seen = pass.run(sources)?;
        let size = pass.flush_bytes();
        if pass.is_schema_wrong.into_inner() {
            return Ok((seen, None));
        }
        let pool = &self.named.reader.resources.pool;
        let partitioned = partitioner.map(|partitioner| partitioner.finish(pool, size)).transpose()?;
        Ok((seen, partitioned))
    }

    /// Runs a pass over all the sources. If the schema fits, it returns the kept rows and the counted rows.
    fn read_all(
        &self,
        assumed: &Assumed,
        inferred: Option<&InferredSchema>,
        is_final: bool,
    ) -> Result<(Observations, Option<[Partitioned; 2]>)> {
        self.named.session.emit(Event::Started { bytes: self.provider.files.iter().map(|file| file.entry.size).sum() });
        let router = inferred.map(|inferred| Router::new(&inferred.schema, &self.conversion.scheme)).transpose();
        let router = if is_final { router? } else { router.unwrap_or(None) };
        let target = inferred.zip(router.as_ref()).map(|(inferred, router)| Target { inferred, router, is_final });
        let spill_buffer = self.named.reader.resources.spill_buffer();
        let (mut seen, kept) = self.read_range(0..self.kept, assumed, target, RowHandling::Spilled(&spill_buffer))?;
        let target = if kept.is_some() { target } else { None };
        let (more, counted) = self.read_range(self.kept..self.urls.len(), assumed, target, RowHandling::Counted)?;
        seen.merge(more);
        Ok((seen, kept.zip(counted).map(Into::into)))
    }

    fn infer(&self, earlier: Option<&InferredSchema>) -> Result<ReadResult> {
        let mut assumed = Assumed::new(self.conversion, earlier);
        let sample = self.pass(&assumed, None).sample(0..self.urls.len());
        let guess = decide(&sample, self.conversion, earlier, &self.urls).ok();
        if let Some(guess) = &guess {
            assumed.learn(guess);
        }
        let mut inferred = guess.map(|guess| guess.inferred).or(earlier.cloned());
        let table = earlier.map(|inferred| Names::of(inferred.schema.fields())).unwrap_or_default();
        let mut is_final = false;
        for _ in 0..MAX_PASSES {
            let (seen, partitioned) = self.read_all(&assumed, inferred.as_ref(), is_final)?;
            seen.headers.check(&table, self.conversion, &self.urls)?;
            let decision = decide(&seen, self.conversion, earlier, &self.urls)?;
            is_final = assumed.learn(&decision);
            if is_final && let Some(ambiguity) = decision.ambiguity {
                return Err(ambiguity);
            }
            let is_blank = decision.inferred.schema.fields().is_empty();
            let is_confirmed = is_final && inferred.is_some_and(|inferred| inferred.builds_like(&decision.inferred));
            let mut partitioned = if is_confirmed { partitioned } else { None };
            if is_blank && partitioned.is_none() {
                partitioned = Some(Default::default());
            }
            if let Some([kept, counted]) = partitioned {
                let notices = [seen.warnings.notices(&self.urls), decision.notices].concat();
                let protections = self.provider.protections.lock().clone();
                return Ok(ReadResult { inferred: decision.inferred, seen, kept, counted, notices, protections });
            }
            inferred = Some(decision.inferred);
        }
        Err(Error::failed("the types of the sources do not settle; give them with --schema, and please report this"))
    }

    fn read_as(&self, inferred: InferredSchema) -> Result<ReadResult> {
        let (seen, partitioned) =
            self.read_all(&Assumed::new(self.conversion, Some(&inferred)), Some(&inferred), true)?;
        let [kept, counted] = partitioned.ok_or_else(|| Error::failed("the sources no longer fit their types"))?;
        Ok(ReadResult {
            inferred,
            seen,
            kept,
            counted,
            notices: Vec::new(),
            protections: self.provider.protections.lock().clone(),
        })
    }
}

pub enum Types {
    /// The types are inferred from all the sources, and from the table's schema if it has one.
    Inferred(Option<InferredSchema>),
    Fixed(InferredSchema),
}

/// Reads the files. It keeps the rows of the first `kept` files, and only counts the others.
pub async fn read(
    named: &NamedFolder,
    conversion: &Conversion,
    files: &[Listed],
    kept: usize,
    types: Types,
) -> Result<ReadResult> {
    let named = named.clone();
    let conversion = conversion.clone();
    let files = files.to_vec();
    let runtime = Handle::current();
    let read = move || {
        let urls = files.iter().map(Listed::url).collect();
        let provider = SourceFetcher {
            named: &named,
            files: &files,
            runtime,
            protections: vec![Protection::default(); kept].into(),
        };
        let reader = Reader { named: &named, conversion: &conversion, provider, urls, kept };
        match types {
            Types::Inferred(earlier) => reader.infer(earlier.as_ref()),
            Types::Fixed(inferred) => reader.read_as(inferred),
        }
    };
    tokio::task::spawn_blocking(read).await?
}
