//! `odef --undo`.

use std::io::Write;

use anyhow::{Context, Result};

use super::progress::Bar;
use crate::cli::officer::format::{self, or_else};
use crate::cli::output;
use crate::officer::{self, Inventory, Restored};
use crate::provenance::Run;
use crate::tree::{OfficerLock, Tree};

pub fn last((tree, officer_lock): (&Tree, &OfficerLock), inventory: &Inventory) -> Result<()> {
    let run = inventory.runs.last().context("no run of odef is left to undo")?;
    let Restored { entries, faults } =
        officer::undo((tree, officer_lock), inventory, run, output::officer(), &Bar::new())?;
    let mut out = output::stdout();
    for &(index, step, is_back) in &entries {
        if is_back && step.home.is_some() {
            writeln!(out, "{} is restored to {}", step.object.path, step.from)?;
        } else if is_back {
            writeln!(out, "{} is restored to {}", inventory.survey.name(tree, index), step.from)?;
        } else {
            let label = or_else(inventory.survey.entries[index].info.label.as_ref(), "no label");
            writeln!(
                out,
                "{} stays at {label}: its label was changed after that run",
                inventory.survey.name(tree, index)
            )?;
        }
    }
    let lowered = run.steps.iter().filter_map(|step| inventory.graph().objects.with_key(step.object.key)).collect();
    format::readers(&mut out, (tree, inventory), &lowered, Some(run))?;
    let restored = entries.iter().filter(|&&(.., is_back)| is_back).count();
    writeln!(
        out,
        "Restored: {restored} of the {} lowered to {} on {}.",
        run.steps.len(),
        run.request.clearance,
        format::time(run.time)
    )?;
    out.flush()?;
    conclude(faults)
}

/// Ends an undo that was interrupted, on the way to another run.
pub fn quietly(officer: (&Tree, &OfficerLock), inventory: &Inventory, run: &Run) -> Result<()> {
    conclude(officer::undo(officer, inventory, run, output::officer(), &Bar::new())?.faults)
}

fn conclude(mut faults: Vec<anyhow::Error>) -> Result<()> {
    let last = faults.pop();
    faults.iter().for_each(|fault| output::remark("odef", format_args!("{fault:#}")));
    last.map_or(Ok(()), Err)
}
