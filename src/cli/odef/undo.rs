//! `odef --undo`.

use std::io::Write;

use anyhow::{Context, Result};

use super::progress::Bar;
use crate::cli::officer::telling::{self, or_else};
use crate::cli::output;
use crate::provenance::Run;
use crate::tree::Tree;
use crate::tree::officer::{self, Dossier, Restored, Turn};

pub fn last((tree, turn): (&Tree, &Turn), dossier: &Dossier) -> Result<()> {
    let run = dossier.runs.last().context("no run of odef is left to undo")?;
    let Restored { entries, faults } = officer::undo((tree, turn), dossier, run, output::officer(), &Bar::new())?;
    let mut out = output::stdout();
    for &(index, step, is_back) in &entries {
        if is_back && step.home.is_some() {
            writeln!(out, "{} is restored to {}", step.object.path, step.from)?;
        } else if is_back {
            writeln!(out, "{} is restored to {}", dossier.survey.name(tree, index), step.from)?;
        } else {
            let label = or_else(dossier.survey.entries[index].seen.label.as_ref(), "no label");
            writeln!(
                out,
                "{} stays at {label}: its label was changed after that run",
                dossier.survey.name(tree, index)
            )?;
        }
    }
    let lowered = run.steps.iter().filter_map(|step| dossier.graph().objects.with_key(step.object.key)).collect();
    telling::readers(&mut out, (tree, dossier), &lowered, Some(run))?;
    let restored = entries.iter().filter(|&&(.., is_back)| is_back).count();
    writeln!(
        out,
        "Restored: {restored} of the {} lowered to {} on {}.",
        run.steps.len(),
        run.request.clearance,
        telling::time(run.time)
    )?;
    out.flush()?;
    conclude(faults)
}

/// Ends an undo that was interrupted, on the way to another run.
pub fn quietly(officer: (&Tree, &Turn), dossier: &Dossier, run: &Run) -> Result<()> {
    conclude(officer::undo(officer, dossier, run, output::officer(), &Bar::new())?.faults)
}

fn conclude(mut faults: Vec<anyhow::Error>) -> Result<()> {
    let last = faults.pop();
    faults.iter().for_each(|fault| output::remark("odef", format_args!("{fault:#}")));
    last.map_or(Ok(()), Err)
}
