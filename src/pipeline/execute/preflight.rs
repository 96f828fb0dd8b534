//! Finds out what would stop a plan's work, before any of it is begun.

use hashbrown::HashSet;
use lakepress_core::error::{Error, Result};
use lakepress_core::spill;

use crate::model::summary::{Code, Status, Verdict};
use crate::pipeline::plan::disk_space::DiskNeeds;
use crate::pipeline::plan::table_set::TableSetPlan;
use crate::table::set::TableSet;

/// Checks a plan whose groups this process will rewrite.
pub async fn check(plan: &TableSetPlan) -> Result<()> {
    let spill_needed = plan.partitions.iter().map(|planned| planned.summary.spill_bytes).max().unwrap_or(0);
    plan.set.session.until_stopped(async { plan.set.reader.resources.check_spill(spill_needed) }).await?;
    check_tables(plan).await
}

/// Checks what must hold wherever the groups are rewritten.
pub async fn check_tables(plan: &TableSetPlan) -> Result<()> {
    let TableSet { session, settings, reader, .. } = &plan.set;
    let check = async {
        if settings.spill_dir.is_some() && plan.planned().next().is_some() {
            spill::nameless_file(&reader.resources.spill_dir).map_err(|error| Error::usage(error.message))?;
        }
        let mut needs = DiskNeeds::default();
        plan.planned().for_each(|planned| needs.add(&plan.set, planned, &planned.items));
        if !needs.shortfalls().is_empty() {
            // Originals whose time is up are otherwise dropped after the work.
            for table in &plan.tables {
                table.expire().await;
            }
        }
        let mut checked = HashSet::new();
        for partition in plan.planned().map(|planned| &planned.partition) {
            if checked.insert(partition.table.info().state.folder.url()) {
                partition.table.preflight(partition).await?;
            }
        }
        Ok(())
    };
    session.until_stopped(check).await
}

/// Puts off all of a plan's work. The first partition bears the error.
pub fn give_up(plan: &mut TableSetPlan, error: Error) {
    let mut verdict = Verdict::from(error);
    for planned in plan.partitions.iter_mut().filter(|planned| planned.is_planned()) {
        planned.summary = planned.put_off(verdict.clone());
        if verdict.status == Status::Failed {
            verdict = Verdict::new(Status::Deferred, Code::Error, "the table cannot be worked on; see its error");
        }
    }
}
