//! The decisions on standard output: a line for each, or on a terminal a line for many that are alike.

use std::io::{IsTerminal, Write};

use anyhow::Result;
use indexmap::IndexMap;

use super::decision::{Counts, Decision, Decisions};
use crate::cli::officer::format;
use crate::cli::output::{self, CAUTION, GOOD};
use crate::label::Label;
use crate::provenance::{DowngradeRule, Kind};

/// A directory whose files all have one outcome is summed up if it has this many.
const FEWEST_IN_DIRECTORY: usize = 10;
/// In any other directory, this many files with one outcome are summed up.
const FEWEST_ALIKE: usize = 100;

/// Prints the decisions, or only those that lower something, and adds them to the counts.
pub fn print<'a>(decisions: &'a Decisions<'a>, is_json: bool, with_staying: bool, counts: &mut Counts) -> Result<()> {
    let mut out: Box<dyn Write> = if is_json { Box::new(output::data()) } else { Box::new(output::stdout()) };
    let shown = || decisions.all().filter(|decision| with_staying || decision.rule.is_some());
    let mut sums = (!is_json && std::io::stdout().is_terminal()).then(|| Sums::new(decisions, shown()));
    for decision in shown() {
        counts.add(&decision);
        let Decision { path, label, why, heading, .. } = &decision;
        let (why, sum) = (why.as_deref().unwrap_or_default(), sums.as_mut().and_then(|sums| sums.of(&decision)));
        match (sum, decision.rule) {
            _ if is_json => format::json_line(&mut out, &decision)?,
            (None, Some(_)) => writeln!(out, "{path} is {GOOD}downgraded{GOOD:#} according to {heading}")?,
            (None, None) => writeln!(out, "{path} {CAUTION}stays{CAUTION:#} at {label}: {why}")?,
            (Some(None), _) => {}
            (Some(Some(files)), Some(DowngradeRule::Sources)) => {
                writeln!(out, "{files} are {GOOD}downgraded{GOOD:#} according to their sources")?;
            }
            (Some(Some(files)), Some(_)) => {
                writeln!(out, "{files} are {GOOD}downgraded{GOOD:#} according to {heading}")?
            }
            (Some(Some(files)), None) => {
                writeln!(out, "{files} {CAUTION}stay{CAUTION:#} at {label}, such as {path}: {why}")?
            }
        }
    }
    out.flush()?;
    counts.errors += decisions.applied.errors.len();
    decisions.applied.errors.iter().for_each(|error| output::remark("odef", format_args!("{error:#}")));
    Ok(())
}

/// The outcome of the files under a directory, at any depth.
#[derive(Clone, Copy, Default, PartialEq)]
enum Outcomes {
    #[default]
    None,
    /// An index into [`Sums::kinds`], and the number of files.
    One(usize, usize),
    Several,
}

/// Which decisions share a line.
struct Sums<'a> {
    decisions: &'a Decisions<'a>,
    /// Each outcome that occurs, as its heading and label, with whether it lowers.
    kinds: IndexMap<(&'static str, Label), bool>,
    under: Vec<Outcomes>,
    /// For each entry, the highest directory at or above it that is summed up whole.
    top: Vec<Option<usize>>,
    /// By directory and kind: how many files are directly in it, and whether their line has been printed.
    alike: IndexMap<(usize, usize), (usize, bool)>,
}

impl<'a> Sums<'a> {
    fn new(decisions: &'a Decisions<'a>, shown: impl Iterator<Item = Decision<'a>>) -> Sums<'a> {
        let entries = &decisions.inventory.survey.entries;
        let (mut kinds, mut alike) = (IndexMap::new(), IndexMap::<_, (usize, bool)>::new());
        let (mut under, mut is_lowered) = (vec![Outcomes::None; entries.len()], vec![None; entries.len()]);
        for decision in shown {
            let entry = &entries[decision.index];
            // What needs a person is never folded into a sum. Nor is a unit, which is a sum already.
            if decision.held || decisions.applied.items[decision.index].unit.is_some() {
                under[decision.index] = Outcomes::Several;
            } else if entry.info.kind == Kind::Directory {
                is_lowered[decision.index] = Some(decision.rule.is_some());
            } else if let Some(parent) = entry.parent {
                let kind = kinds.insert_full((decision.heading, decision.label), decision.rule.is_some()).0;
                under[decision.index] = Outcomes::One(kind, 1);
                alike.entry((parent, kind)).or_default().0 += 1;
            }
        }
        for (index, entry) in entries.iter().enumerate().rev() {
            // A directory that goes another way than its files must have its own line.
            if matches!((under[index], is_lowered[index]), (Outcomes::One(kind, _), Some(own)) if kinds[kind] != own) {
                under[index] = Outcomes::Several;
            }
            let Some(parent) = entry.parent else { continue };
            under[parent] = match (under[parent], under[index]) {
                (Outcomes::None, only) | (only, Outcomes::None) => only,
                (Outcomes::One(kind, some), Outcomes::One(other, more)) if kind == other => {
                    Outcomes::One(kind, some + more)
                }
                _ => Outcomes::Several,
            };
        }
        let mut top: Vec<Option<usize>> = Vec::with_capacity(entries.len());
        for (index, entry) in entries.iter().enumerate() {
            let is_summed = matches!(under[index], Outcomes::One(_, files) if files >= FEWEST_IN_DIRECTORY);
            top.push(entry.parent.and_then(|parent| top[parent]).or(is_summed.then_some(index)));
        }
        Sums { decisions, kinds, under, top, alike }
    }

    /// `None` if a decision has its own line. Otherwise the subject of its sum's line, if that is not printed yet.
    fn of(&mut self, decision: &Decision<'_>) -> Option<Option<String>> {
        let (index, entry) = (decision.index, &self.decisions.inventory.survey.entries[decision.index]);
        let (directory, kind, files, all) = match (self.top[index].map(|top| (top, self.under[top])), self.under[index])
        {
            (Some((_, Outcomes::One(kind, _))), _) if entry.info.kind == Kind::Directory => {
                return (self.kinds[kind] == decision.rule.is_some()).then_some(None);
            }
            (Some((top, Outcomes::One(kind, files))), _) => (top, kind, files, "all "),
            (_, Outcomes::One(kind, _)) if entry.info.kind != Kind::Directory => {
                let files = self.alike.get(&(entry.parent?, kind)).map(|&(files, _)| files);
                (entry.parent?, kind, files.filter(|&files| files >= FEWEST_ALIKE)?, "")
            }
            _ => return None,
        };
        let was_printed = std::mem::replace(&mut self.alike.entry((directory, kind)).or_default().1, true);
        let name = || self.decisions.name(directory).to_string();
        Some((!was_printed).then(|| format!("{}/: {all}{files} files", name().trim_end_matches('/'))))
    }
}
