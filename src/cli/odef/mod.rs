//! The `odef` command: lowers what a user may keep, and says why the rest stays.

mod decision;
mod drawing;
mod lines;
mod progress;
mod reasons;
mod report;
mod review;
mod undo;

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, ValueHint};

use super::output::{self, Verbosity};
use crate::downgrade::{self, ItemOutcome, PlanItem, StayReason};
use crate::journal::replay;
use crate::officer::{self, Applied, Inventory, OutputFile, Selection};
use crate::policy::Pattern;
use crate::provenance::{DowngradeRequest, RunPhase};
use crate::text::Text;
use crate::tree::{OfficerLock, STATE, Tree};
use decision::{Counts, Decisions};
use progress::Bar;
use review::{PREVIEW_BYTES, Review};

/// Standard error names this many of the files that the second look could not examine. The report has them all.
const MAX_UNEXAMINED: usize = 10;

const EXAMPLES: &str = "\
Examples:
  odef journal.json 2 --dry-run --report review.html    see what would be lowered, and why
  odef journal.json confidential --user ACCOUNT         lower it
  odef journal.json 2 src --except '*.o' --by-sources   one directory, edited low files too
  odef journal.json --undo                              take the last run back";

/// Lower the files that a user may keep when their clearance drops
///
/// Each object of the user's that LABEL does not dominate is lowered if the journal shows that it
/// holds nothing higher, or if it is Private, in which case it is also sealed. The rest stays, and
/// odef says why. A run that was interrupted is finished first.
#[derive(Parser)]
#[command(name = "odef", version, after_help = EXAMPLES)]
pub struct OdefArguments {
    /// The tree's journal. A bare name is also looked for in the tree's .mls
    #[arg(value_hint = ValueHint::FilePath)]
    journal: PathBuf,
    /// The user's new clearance
    #[arg(required_unless_present = "undo")]
    label: Option<String>,
    /// Consider only these, what is under them, and the directories on the way to them
    #[arg(value_name = "PATH", value_hint = ValueHint::AnyPath)]
    paths: Vec<PathBuf>,
    /// Leave out what matches, as in a .gitignore at the tree's root. May be repeated
    #[arg(long, value_name = "PATTERN", value_parser = Pattern::parse)]
    except: Vec<Pattern>,
    /// Whose objects to lower, where several users own some
    #[arg(long, value_hint = ValueHint::Username)]
    user: Option<String>,
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Leave for review the files whose evidence is `derived`
    #[arg(long)]
    proof_only: bool,
    /// Also lower and seal what holds only low sources and the user's own words, such as a low file that they edited
    #[arg(long, conflicts_with = "proof_only")]
    by_sources: bool,
    /// Lower nothing under a seal
    #[arg(long)]
    no_private: bool,
    /// Print a JSON object a line
    #[arg(long)]
    json: bool,
    /// Also write a page to review and file, with each file's lineage
    #[arg(long, value_name = "FILE.html", value_hint = ValueHint::FilePath)]
    report: Option<PathBuf>,
    /// Restore the labels that the last run changed, and list who has read those files since
    #[arg(long, conflicts_with_all = ["label", "except", "user", "dry_run", "proof_only", "by_sources", "no_private", "json", "report"])]
    undo: bool,
    #[command(flatten)]
    verbosity: Verbosity,
}

impl OdefArguments {
    pub fn run(self) -> Result<ExitCode> {
        self.verbosity.start()?;
        let tree = tree_of(&self.journal)?;
        let clearance = self.label.as_deref().map(|label| tree.policy.label(label)).transpose()?;
        let uid = self.user.as_deref().map(output::user_id).transpose()?;
        let selection = Selection::new(&tree, &self.paths, self.except.iter().cloned().collect())?;
        let officer_lock = tree.lock_for_officer()?;
        let mut inventory = Inventory::load(&tree)?;
        let Some(clearance) = clearance else {
            return undo::last((&tree, &officer_lock), &inventory).map(|()| ExitCode::SUCCESS);
        };
        let request = DowngradeRequest {
            uid: uid.map_or_else(|| only_owner(&inventory), Ok)?,
            clearance,
            proof_only: self.proof_only,
            by_sources: self.by_sources,
            no_private: self.no_private,
        };
        // The report's file is made before any label changes, so that a wrong path stops the run instead of losing
        // its report.
        let document =
            self.report.as_deref().map(|path| OutputFile::new(&tree, path, inventory.highest())).transpose()?;

        let mut counts = Counts::default();
        if self.end_interrupted((&tree, &officer_lock), &inventory, &mut counts)? {
            drop(inventory);
            inventory = Inventory::load(&tree)?;
        }
        let bar = Bar::new();
        let (items, unexamined) = officer::examine(&tree, &inventory, &request, &selection, &bar)?;
        // Read before the run, which moves what it lowers in a home.
        let sealed = if document.is_some() { lowered_under_seal(&inventory, &items, &request) } else { Vec::new() };
        let review = Review { previews: officer::text_starts(&tree, &inventory, sealed, PREVIEW_BYTES), unexamined };
        let applied = if self.dry_run {
            Applied { plan: downgrade::plan(&items, &request), items, errors: Vec::new() }
        } else {
            officer::apply((&tree, &officer_lock), &inventory, items, &request, output::officer(), &bar)?
        };
        drop(bar);

        let decisions = Decisions::new(&tree, &inventory, &applied, &request);
        if let Some(document) = document {
            report::write(document, &decisions, &review, self.dry_run)?;
        }
        lines::print(&decisions, self.json, true, &mut counts)?;
        if !self.json {
            writeln!(std::io::stdout(), "{}", counts.closing_line(self.dry_run))?;
        }
        remark_on_the_rest(&applied, &request, &review.unexamined);
        Ok(if counts.errors == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    /// Completes the run or the undo that the last `odef` left unfinished, and returns whether there was one.
    fn end_interrupted(
        &self,
        officer: (&Tree, &OfficerLock),
        inventory: &Inventory,
        counts: &mut Counts,
    ) -> Result<bool> {
        let Some(run) = inventory.runs.last().filter(|run| run.phase != RunPhase::Applied) else { return Ok(false) };
        if self.dry_run {
            output::remark("odef", "the last run was interrupted, and a real run would finish it first");
            return Ok(false);
        }
        output::remark("odef", "the last run was interrupted: finishing it first");
        if run.phase == RunPhase::Undoing {
            undo::complete_interrupted(officer, inventory, run)?;
        } else {
            let applied = officer::finish(officer, inventory, run, &Bar::new())?;
            lines::print(&Decisions::new(officer.0, inventory, &applied, &run.request), self.json, false, counts)?;
        }
        Ok(true)
    }
}

fn lowered_under_seal(inventory: &Inventory, items: &[PlanItem], request: &DowngradeRequest) -> Vec<usize> {
    let plan = downgrade::plan(items, request);
    let is_sealed = |&index: &usize| {
        matches!(plan.outcomes[index], Some(ItemOutcome::Lowered { rule, .. }) if rule.seals())
            || inventory.survey.entries[index].info.xattrs.seal.is_some()
    };
    plan.order.iter().copied().filter(|&index| items[index].unit.is_none()).filter(is_sealed).collect()
}

/// Says what the second look could not examine, and how much more `--by-sources` would lower.
fn remark_on_the_rest(
    Applied { items, plan, .. }: &Applied,
    request: &DowngradeRequest,
    unexamined: &[(Text, String)],
) {
    for (name, why) in unexamined.iter().take(MAX_UNEXAMINED) {
        output::remark("odef", format_args!("the second look could not examine {name}: {why}"));
    }
    if let more @ 1.. = unexamined.len().saturating_sub(MAX_UNEXAMINED) {
        output::remark("odef", format_args!("nor {more} more, which --report lists"));
    }
    if !(request.by_sources || request.proof_only)
        && plan.outcomes.contains(&Some(ItemOutcome::Stays(StayReason::Public)))
    {
        let bolder = downgrade::plan(items, &DowngradeRequest { by_sources: true, ..request.clone() });
        if let more @ 1.. = bolder.order.len().saturating_sub(plan.order.len()) {
            output::remark("odef", format_args!("--by-sources would give back {more} more, under a seal"));
        }
    }
}

/// The tree whose journal this is. A session can write a forged journal with a valid hash chain anywhere in the
/// tree. So odef only ever reads the one in `.mls`, and accepts another path only if that is an exact copy.
fn tree_of(journal: &Path) -> Result<Tree> {
    let is_bare = journal.components().count() == 1 && journal.symlink_metadata().is_err();
    let state = journal.parent().filter(|parent| parent.ends_with(STATE) && parent.is_dir());
    let tree = state.map_or_else(output::current_tree, output::tree_around)?;
    let path = if is_bare { tree.path.join(STATE).join(journal) } else { journal.to_owned() };
    let given = path.metadata().with_context(|| format!("cannot find the journal {}", Text::of(journal)))?;
    let own = tree.journal_file()?;
    if own.metadata().is_ok_and(|own| (own.dev(), own.ino()) == (given.dev(), given.ino())) {
        return Ok(tree);
    }
    let remedy = || {
        format!("{} is not this tree's journal: give {}/{STATE}/journal.json", Text::of(journal), Text::of(&tree.path))
    };
    ensure!(given.is_file(), remedy());
    let copy =
        File::open(&path).map_err(anyhow::Error::from).and_then(|copy| replay(&copy, drop)).with_context(remedy)?;
    ensure!(copy.end == replay(&own, drop)?.end, remedy());
    Ok(tree)
}

fn only_owner(inventory: &Inventory) -> Result<u32> {
    let entries = inventory.survey.entries.iter().filter(|entry| !entry.is_dotfile);
    let owners: BTreeSet<_> = entries.filter_map(|entry| entry.info.owner()).collect();
    if owners.len() > 1 {
        let names: Vec<_> = owners.into_iter().map(|uid| output::user_name(uid).to_string()).collect();
        bail!("several users own objects here ({}): say whose with --user", names.join(", "));
    }
    Ok(owners.first().copied().unwrap_or_else(|| nix::unistd::getuid().as_raw()))
}
