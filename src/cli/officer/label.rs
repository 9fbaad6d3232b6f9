//! `mls label` and `mls release`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::ValueHint;

use super::format::{self, or_else};
use crate::cli::output::{self, reason};
use crate::officer::{self, Inventory, Relabelling};
use crate::policy::Sharing;
use crate::text::Text;

const EXAMPLES: &str = "\
Examples:
  mls label secret plans.txt
  mls label 2:c1 -R --strict project
  mls label 1 notes.txt --reason 'reviewed, holds no names'
  mls label 3 prices.csv --with-derived     after a spill";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct LabelArguments {
    /// A level with any categories, as numbers or as the policy's names
    label: String,
    /// The objects. A link is labelled itself, and not followed
    #[arg(required = true, value_name = "PATH", value_hint = ValueHint::AnyPath)]
    paths: Vec<PathBuf>,
    /// Also label all that is under a directory
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Let every session that dominates a directory add and remove entries
    #[arg(long, conflicts_with = "strict")]
    shared: bool,
    /// Let only sessions at a directory's label add and remove entries
    #[arg(long)]
    strict: bool,
    /// Also raise all that was made from the objects, and list who has read any of it
    #[arg(long)]
    with_derived: bool,
    /// Why, for the journal. Lowering needs it
    #[arg(long, value_name = "TEXT", value_parser = reason)]
    reason: Option<Text>,
}

impl LabelArguments {
    pub fn run(self) -> Result<()> {
        let (tree, objects) = super::locate(&self.paths)?;
        let (label, officer_lock) = (tree.policy.label(&self.label)?, tree.lock_for_officer()?);
        let sharing = self.shared.then_some(Sharing::Shared).or(self.strict.then_some(Sharing::Strict));
        let relabelling =
            Relabelling { tree: &tree, _officer_lock: &officer_lock, officer: output::officer(), reason: self.reason };
        let (survey, changes) = relabelling.named(objects, &label, sharing, self.recursive)?;
        // Read first, so that a damaged journal stops the command before it has changed anything.
        let inventory = self.with_derived.then(|| Inventory::load(&tree)).transpose()?;
        relabelling.make(&survey, &changes)?;
        let labelled = changes.iter().map(|change| (change.index, &change.to));
        officer::exposure::warnings(&tree, &survey, labelled).iter().for_each(|warning| output::warn("mls", warning));
        let sealed = changes.iter().filter(|change| survey.entries[change.index].info.seal().is_some());
        for name in sealed.map(|change| survey.name(&tree, change.index)) {
            output::remark("mls", format_args!("{name} keeps its seal: `mls release` removes it"));
        }
        let Some(inventory) = inventory else { return Ok(()) };

        let object_of = |index: usize| inventory.object_for(&survey.entries[index].info, || survey.name(&tree, index));
        let named: Vec<_> = changes.iter().filter_map(|change| object_of(change.index)).collect();
        let (raises, spilled) = relabelling.derived(&inventory, &named, &label);
        let because = Text::new(format!("made from {}", format::shortened(Text::of(&self.paths[0]), 200)));
        let reason = relabelling.reason.clone().or(Some(because));
        Relabelling { reason, ..relabelling }.make(&inventory.survey, &raises)?;

        let mut out = output::stdout();
        for raise in &raises {
            let from = or_else(inventory.survey.entries[raise.index].info.label.as_ref(), "no label");
            writeln!(out, "{} is raised from {from} to {}", inventory.survey.name(&tree, raise.index), raise.to)?;
        }
        format::readers(&mut out, (&tree, &inventory), &spilled, None)?;
        Ok(out.flush()?)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mls release notes.txt --reason 'read, and holds nothing above 2'")]
pub struct ReleaseArguments {
    /// The sealed files
    #[arg(required = true, value_name = "PATH", value_hint = ValueHint::AnyPath)]
    paths: Vec<PathBuf>,
    /// Why, for the journal
    #[arg(long, value_name = "TEXT", value_parser = reason)]
    reason: Text,
}

impl ReleaseArguments {
    pub fn run(self) -> Result<()> {
        let (tree, objects) = super::locate(&self.paths)?;
        officer::release((&tree, &tree.lock_for_officer()?), objects, &output::officer(), &self.reason)
    }
}
