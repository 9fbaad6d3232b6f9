//! `odef --undo`.

use std::io::Write;

use anyhow::{Context, Result};

use super::progress::Bar;
use crate::cli::officer::format::{self, or_else};
use crate::cli::output;
use crate::officer::{self, Inventory, UndoResult};
use crate::provenance::DowngradeRun;
use crate::tree::{OfficerLock, Tree};

pub fn last((tree, officer_lock): (&Tree, &OfficerLock), inventory: &Inventory) -> Result<()> {
    let run = inventory.runs.last().context("no run of odef is left to undo")?;
    let UndoResult { entries, errors } =
        officer::undo((tree, officer_lock), inventory, run, output::officer(), &Bar::new())?;
    let mut out = output::stdout();
    for &(index, step, is_restored) in &entries {
        if is_restored && step.home.is_some() {
            writeln!(out, "{} is restored to {}", step.object.path, step.from)?;
        } else if is_restored {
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
    // Only the disk shows how far an interrupted run got.
    let steps: Vec<_> =
        if run.is_complete { run.steps.iter().collect() } else { entries.iter().map(|&(_, step, _)| step).collect() };
    let lowered = steps.iter().filter_map(|step| inventory.graph().objects.with_key(step.object.key)).collect();
    format::readers(&mut out, (tree, inventory), &lowered, Some(run))?;
    let restored = entries.iter().filter(|&&(.., is_restored)| is_restored).count();
    writeln!(
        out,
        "Restored: {restored} of the {} lowered to {} on {}.",
        steps.len(),
        run.request.clearance,
        format::time(run.time)
    )?;
    if !run.is_complete {
        writeln!(out, "That run was interrupted. It had planned to lower {}.", run.steps.len())?;
    }
    out.flush()?;
    conclude(errors)
}

/// Completes an interrupted undo before a new run, without listing its objects.
pub fn complete_interrupted(officer: (&Tree, &OfficerLock), inventory: &Inventory, run: &DowngradeRun) -> Result<()> {
    conclude(officer::undo(officer, inventory, run, output::officer(), &Bar::new())?.errors)
}

fn conclude(mut errors: Vec<anyhow::Error>) -> Result<()> {
    let last = errors.pop();
    errors.iter().for_each(|error| output::remark("odef", format_args!("{error:#}")));
    last.map_or(Ok(()), Err)
}
