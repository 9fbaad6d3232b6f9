//! Each object's outcome and its reason, as a line of text or JSON.

use std::cell::OnceCell;
use std::io::Write;

use anyhow::Result;
use serde::Serialize;

use crate::cli::officer::format;
use crate::cli::output::{self, CAUTION, GOOD};
use crate::downgrade::{ItemFacts, ItemOutcome, PathElement, StayReason};
use crate::label::Label;
use crate::officer::{Applied, Inventory};
use crate::provenance::{
    Blame, BlamedSource, DowngradeRequest, DowngradeRule, Evidence, FileOdi, ObjectId, TaintOrigin,
};
use crate::text::Text;
use crate::tree::Tree;

/// A line of `--json`.
#[derive(Serialize)]
pub struct Decision<'a> {
    pub path: Text,
    pub from: &'a Label,
    /// Its label after the run.
    pub label: &'a Label,
    /// The rule by which it is lowered, if it is.
    #[serde(rename = "ground")]
    pub rule: Option<DowngradeRule>,
    pub sealed: bool,
    /// Why it stays, if it does.
    pub why: Option<String>,
    #[serde(skip)]
    pub object: Option<ObjectId>,
    #[serde(skip)]
    pub file: Option<&'a FileOdi>,
}

#[derive(Default)]
pub struct Counts {
    pub lowered: usize,
    pub sealed: usize,
    pub staying: usize,
    pub errors: usize,
}

impl Counts {
    pub fn add(&mut self, decision: &Decision<'_>) {
        self.lowered += usize::from(decision.rule.is_some());
        self.sealed += usize::from(decision.rule.is_some() && decision.sealed);
        self.staying += usize::from(decision.rule.is_none());
    }

    pub fn closing_line(&self, is_dry_run: bool) -> String {
        let Counts { lowered, sealed, staying, .. } = self;
        let dry_run = if is_dry_run { " This was a dry run: nothing has changed." } else { "" };
        format!("Lowered: {lowered}, of which sealed: {sealed}. Staying: {staying}.{dry_run}")
    }
}

pub fn rule_name(rule: DowngradeRule) -> &'static str {
    match rule {
        DowngradeRule::Isl => "2ISL",
        DowngradeRule::Dr => "DR",
        DowngradeRule::Private => "Private information",
        DowngradeRule::Contents => "its contents",
        DowngradeRule::Sources => "its sources",
    }
}

pub struct Decisions<'a> {
    pub tree: &'a Tree,
    pub inventory: &'a Inventory,
    pub request: &'a DowngradeRequest,
    applied: &'a Applied,
    blame: OnceCell<Blame<'a>>,
}

impl<'a> Decisions<'a> {
    pub fn new(
        tree: &'a Tree,
        inventory: &'a Inventory,
        applied: &'a Applied,
        request: &'a DowngradeRequest,
    ) -> Decisions<'a> {
        Decisions { tree, inventory, request, applied, blame: OnceCell::new() }
    }

    pub fn all(&self) -> impl Iterator<Item = Decision<'a>> {
        (0..self.applied.items.len()).filter_map(|index| self.at(index))
    }

    fn at(&self, index: usize) -> Option<Decision<'a>> {
        let (item, outcome) = (&self.applied.items[index], self.applied.plan.outcomes[index].as_ref()?);
        let (from, object) = (item.label.as_ref()?, self.inventory.object_at(index));
        let file = match item.facts.as_deref()? {
            ItemFacts::File(file) => Some(file),
            _ => None,
        };
        let (label, rule, why) = match outcome {
            ItemOutcome::Lowered { to, rule, .. } => (to, Some(*rule), None),
            ItemOutcome::Stays(why) => (from, None, Some(self.explain(index, why, object.zip(file)))),
        };
        let sealed =
            rule.is_some_and(DowngradeRule::seals) || self.inventory.survey.entries[index].info.xattrs.seal.is_some();
        Some(Decision {
            path: self.inventory.survey.name(self.tree, index),
            from,
            label,
            rule,
            sealed,
            why,
            object,
            file,
        })
    }

    /// Prints a line for each, or only for those that are lowered, and adds them to the counts.
    pub fn print(&self, is_json: bool, with_staying: bool, counts: &mut Counts) -> Result<()> {
        let mut out: Box<dyn Write> = if is_json { Box::new(output::data()) } else { Box::new(output::stdout()) };
        for decision in self.all().filter(|decision| with_staying || decision.rule.is_some()) {
            counts.add(&decision);
            let Decision { path, label, why, .. } = &decision;
            match decision.rule.map(rule_name) {
                _ if is_json => format::json_line(&mut out, &decision)?,
                Some(rule) => writeln!(out, "{path} is {GOOD}downgraded{GOOD:#} according to {rule}")?,
                None => writeln!(
                    out,
                    "{path} {CAUTION}stays{CAUTION:#} at {label}: {}",
                    why.as_deref().unwrap_or_default()
                )?,
            }
        }
        out.flush()?;
        counts.errors += self.applied.errors.len();
        self.applied.errors.iter().for_each(|error| output::remark("odef", format_args!("{error:#}")));
        Ok(())
    }

    fn explain(&self, index: usize, why: &StayReason, file: Option<(ObjectId, &FileOdi)>) -> String {
        match why {
            StayReason::NoEvidence(no_evidence) => format::no_evidence(*no_evidence).into(),
            StayReason::Writable => "a process can still write it".into(),
            StayReason::Failed(how) => how.clone(),
            StayReason::Raised => "an officer raised it, or a directory that holds it".into(),
            StayReason::Channel => "it is a FIFO or a socket".into(),
            StayReason::Public => {
                file.map_or_else(|| "it is Public".into(), |(object, file)| self.public(object, file))
            }
            StayReason::Derived => {
                let source = file.and_then(|(object, _)| self.blame().high(object));
                let source = source.map_or_else(String::new, |source| format!(", from {}", self.describe(source)));
                format!("--proof-only leaves it for review, since it rests on derived evidence{source}")
            }
            StayReason::NeedsSeal => "it would be sealed, which --no-private rules out".into(),
            StayReason::Dangling => "it leads to nothing that a session can reach".into(),
            StayReason::ManyNames => "it is a link with several names, which may lead to different places".into(),
            StayReason::LeadsHigher(PathElement::Outside(label)) => {
                format!("it leads out of the tree, to or through what is at {label}")
            }
            StayReason::LeadsHigher(point @ PathElement::Item(other)) => {
                let is_target = matches!(self.applied.items[index].facts.as_deref(), Some(ItemFacts::Link { target, .. }) if target == point);
                let label = format::or_else(self.applied.plan.label_after(&self.applied.items, *other), "no label");
                let name = self.inventory.survey.name(self.tree, *other);
                format!("it {} {name}, which is left at {label}", if is_target { "points at" } else { "leads through" })
            }
            StayReason::Attributes(label) => format!("its extended attributes hold {label}"),
            StayReason::NothingLowered => "nothing in it is lowered".into(),
            StayReason::PartlyLowered => "something in it stays, and what is lowered moves out".into(),
        }
    }

    fn blame(&self) -> &Blame<'a> {
        self.blame.get_or_init(|| Blame::new(&self.inventory.assessment, &self.request.clearance))
    }

    /// Explains why a Public file stays: what gives it its 2ISL, and what makes it Public, if that is something
    /// else.
    fn public(&self, object: ObjectId, file: &FileOdi) -> String {
        let (high, public) = (self.blame().high(object), self.blame().public(object));
        let held = match high {
            Some(BlamedSource { input: TaintOrigin::Raised(raised), .. }) if *raised == object => {
                return "an officer raised it".into();
            }
            Some(BlamedSource { input: TaintOrigin::Typed, label, .. }) if file.evidence == Evidence::Edited => {
                let graph = self.inventory.graph();
                let editor =
                    graph.writers(object).pop().map(|editor| format!(" by {}", format::command(graph, editor)));
                format!("it was edited at {label}{}", editor.unwrap_or_default())
            }
            Some(high) => format!("it holds {}", self.describe(high)),
            None => format!("its 2ISL is {}", file.isl),
        };
        match public {
            Some(_) if public == high => held,
            Some(public) => format!("{held}, and is Public through {}", self.describe(public)),
            None if self.inventory.assessment.was_opened(object) => format!("{held}, and another user has opened it"),
            None => format!("{held}, and is sealed for another user"),
        }
    }

    fn describe(&self, BlamedSource { input, label, command, .. }: &BlamedSource) -> String {
        let name = |object: &ObjectId| self.inventory.name(self.tree, *object);
        let (what, verb) = match input {
            TaintOrigin::File(object) => (format!("{} ({label})", name(object)), "read by"),
            TaintOrigin::Raised(object) => (format!("{} (raised to {label})", name(object)), "read by"),
            TaintOrigin::Opened(object) => (format!("{} (opened by another user)", name(object)), "read by"),
            TaintOrigin::Typed => (format!("the user's own words ({label})"), "written by"),
            TaintOrigin::Network => (format!("data from the network ({label})"), "read by"),
            TaintOrigin::Upload => (format!("an upload ({label})"), "read by"),
            TaintOrigin::Unfollowed => (format!("data of unrecorded origin ({label})"), "brought in by"),
        };
        command.map_or(what.clone(), |command| {
            format!("{what}, {verb} {}", format::command(self.inventory.graph(), command))
        })
    }
}
