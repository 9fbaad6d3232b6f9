//! Why an object is lowered or stays, in words.

use super::decision::Decisions;
use crate::cli::officer::format;
use crate::downgrade::{ItemFacts, ItemOutcome, PathElement, StayReason};
use crate::provenance::{BlamedSource, DowngradeRule, Evidence, FileOdi, ObjectId, TaintOrigin, shells};

pub const HELD: &str = "held for review";

pub fn rule_name(rule: DowngradeRule) -> &'static str {
    match rule {
        DowngradeRule::Isl => "2ISL",
        DowngradeRule::Dr => "DR",
        DowngradeRule::Private => "Private information",
        DowngradeRule::Contents => "its contents",
        DowngradeRule::Sources => "its sources",
    }
}

impl Decisions<'_> {
    /// The kind of a reason, in words that name no object.
    pub fn heading(&self, index: usize, why: &StayReason) -> &'static str {
        match why {
            StayReason::Held(_) => HELD,
            StayReason::Public if self.has_only_low_sources(index) => "own words and low sources, for --by-sources",
            StayReason::Public => "holds Public information above the new label",
            StayReason::NoEvidence(_) | StayReason::Writable | StayReason::Failed(_) => "its content is not proven",
            StayReason::Raised => "raised by an officer",
            StayReason::Derived => "derived, under --proof-only",
            StayReason::NeedsSeal => "needs a seal, under --no-private",
            StayReason::Channel => "a FIFO or a socket",
            StayReason::Dangling | StayReason::ManyNames | StayReason::LeadsHigher(_) => {
                "a link that leads nowhere low"
            }
            StayReason::Attributes(_) => "high extended attributes",
            StayReason::NothingLowered | StayReason::PartlyLowered => "a directory whose entries stay",
            StayReason::Unit(_) => "a unit of which a part stays",
            StayReason::OtherName(_) => "another hard link stays",
        }
    }

    fn has_only_low_sources(&self, index: usize) -> bool {
        let to = self.applied.items[index].label.as_ref().map(|label| label.meet(&self.request.clearance));
        self.file(index).zip(to).is_some_and(|(file, to)| to.dominates(&file.public_isl))
    }

    pub fn explain(&self, index: usize, why: &StayReason) -> String {
        let file = self.inventory.object_at(index).zip(self.file(index));
        let label_after =
            |index| format::or_else(self.applied.plan.label_after(&self.applied.items, index), "no label");
        match why {
            StayReason::NoEvidence(no_evidence) => format::no_evidence(*no_evidence).into(),
            StayReason::Writable => "a process can still write it".into(),
            StayReason::Failed(how) => how.clone(),
            StayReason::Raised => "an officer raised it, or a directory that holds it".into(),
            StayReason::Channel => "it is a FIFO or a socket".into(),
            StayReason::Held(finding) => format!("{HELD}, since {finding}"),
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
                let how = if is_target { "points at" } else { "leads through" };
                format!("it {how} {}, which is left at {}", self.name(*other), label_after(*other))
            }
            StayReason::Attributes(label) => format!("its extended attributes hold {label}"),
            StayReason::NothingLowered => "nothing in it is lowered".into(),
            StayReason::PartlyLowered => "something in it stays, and what is lowered moves out".into(),
            StayReason::OtherName(other) => format!("it is the same file as {}, which stays", self.name(*other)),
            StayReason::Unit(other) => {
                let why = match &self.applied.plan.outcomes[*other] {
                    Some(ItemOutcome::Stays(StayReason::Unit(_))) => "it is a part of the unit".into(),
                    Some(ItemOutcome::Stays(why)) => self.explain(*other, why),
                    _ => format!("it is at {}, and is not the user's or was not chosen", label_after(*other)),
                };
                format!("it is lowered whole or not at all, and {} stays: {why}", self.name(*other))
            }
        }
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
        let is_low = |source: &BlamedSource| self.request.clearance.dominates(&source.label);
        match public {
            _ if self.inventory.assessment.was_opened(object) && public.is_none_or(is_low) => {
                format!("{held}, and another user has opened it{}", self.opener(object, " (", ")"))
            }
            Some(public) if file.may_hold_upload && self.request.by_sources && is_low(public) => {
                format!("{held}, in a session of an older release, which could not tell an upload from typing")
            }
            Some(_) if public == high => held,
            Some(public) => format!("{held}, and is Public through {}", self.describe(public)),
            None => format!("{held}, and is sealed for another user"),
        }
    }

    /// Who first opened another user's object and when, between two texts. Nothing, if the journal does not say.
    fn opener(&self, object: ObjectId, before: &str, after: &str) -> String {
        let first = self.inventory.graph().first_opened(object);
        first.map_or_else(String::new, |(session, time)| {
            format!("{before}{} on {}{after}", session.user, format::time(time))
        })
    }

    fn describe(&self, BlamedSource { input, label, command, inherited }: &BlamedSource) -> String {
        let (graph, name) = (self.inventory.graph(), |object: &ObjectId| self.inventory.name(self.tree, *object));
        let (mut text, verb) = match input {
            TaintOrigin::File(object) => (format!("{} ({label})", name(object)), "read by"),
            TaintOrigin::Raised(object) => (format!("{} (raised to {label})", name(object)), "read by"),
            TaintOrigin::Opened(object) => {
                (format!("{} (opened by another user{})", name(object), self.opener(*object, ", ", "")), "read by")
            }
            TaintOrigin::Typed => (format!("the user's own words ({label})"), "written by"),
            TaintOrigin::Network => (format!("data from the network ({label})"), "read by"),
            TaintOrigin::Upload => (format!("an upload ({label})"), "read by"),
            TaintOrigin::Unfollowed => (format!("data of unrecorded origin ({label})"), "brought in by"),
        };
        text.extend(command.map(|command| format!(", {verb} {}", format::command(graph, command))));
        if let Some((parent, child)) = *inherited {
            let program = graph[parent].line.bytes().split(|&byte| byte == b' ').next().unwrap_or_default();
            let parent = if shells::is_shell(program) { "the shell".into() } else { format::command(graph, parent) };
            text += &format!(", which raised {parent} before it ran {}", format::command(graph, child));
        }
        text
    }
}
