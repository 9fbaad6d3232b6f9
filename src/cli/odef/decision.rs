//! Each object's outcome, as the output and the report give it. A unit is one decision.

use std::cell::OnceCell;

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::reasons;
use crate::downgrade::{ItemFacts, ItemOutcome, StayReason};
use crate::label::Label;
use crate::officer::{Applied, Inventory};
use crate::provenance::{Blame, DowngradeRequest, DowngradeRule, FileOdi, ObjectId};
use crate::text::Text;
use crate::tree::Tree;

/// A line of `--json`.
#[derive(Serialize)]
pub struct Decision<'a> {
    pub path: Text,
    pub from: Label,
    /// Its label after the run.
    pub label: Label,
    /// The rule by which it is lowered, if it is.
    #[serde(rename = "ground")]
    pub rule: Option<DowngradeRule>,
    pub sealed: bool,
    /// Why it stays, if it does.
    pub why: Option<String>,
    /// Whether the second look holds it for review.
    pub held: bool,
    /// How many objects it stands for: 1, except for a unit.
    pub objects: usize,
    pub bytes: u64,
    #[serde(skip)]
    pub sealed_objects: usize,
    /// The rule or the reason in a few words that name no object, for grouping.
    #[serde(skip)]
    pub heading: &'static str,
    /// Its entry in the survey.
    #[serde(skip)]
    pub index: usize,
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
    pub held: usize,
    pub errors: usize,
}

impl Counts {
    pub fn add(&mut self, decision: &Decision<'_>) {
        if decision.rule.is_some() {
            self.lowered += decision.objects;
            self.sealed += decision.sealed_objects;
        } else {
            self.staying += decision.objects;
            self.held += if decision.held { decision.objects } else { 0 };
        }
    }

    pub fn closing_line(&self, is_dry_run: bool) -> String {
        let Counts { lowered, sealed, staying, held, .. } = self;
        let held = if *held > 0 { format!(" Of those, held for review: {held}.") } else { String::new() };
        let dry_run = if is_dry_run { " This was a dry run: nothing has changed." } else { "" };
        format!("Lowered: {lowered}, of which sealed: {sealed}. Staying: {staying}.{held}{dry_run}")
    }
}

pub struct Decisions<'a> {
    pub tree: &'a Tree,
    pub inventory: &'a Inventory,
    pub request: &'a DowngradeRequest,
    pub applied: &'a Applied,
    blame: OnceCell<Blame<'a>>,
    /// For each unit, its members that have an outcome.
    units: FxHashMap<usize, Vec<usize>>,
}

impl<'a> Decisions<'a> {
    pub fn new(
        tree: &'a Tree,
        inventory: &'a Inventory,
        applied: &'a Applied,
        request: &'a DowngradeRequest,
    ) -> Decisions<'a> {
        let mut units = FxHashMap::<_, Vec<_>>::default();
        for (index, item) in
            applied.items.iter().enumerate().filter(|&(index, _)| applied.plan.outcomes[index].is_some())
        {
            item.unit.inspect(|&unit| units.entry(unit).or_default().push(index));
        }
        Decisions { tree, inventory, request, applied, blame: OnceCell::new(), units }
    }

    pub fn all(&self) -> impl Iterator<Item = Decision<'a>> {
        self.applied.items.iter().enumerate().filter_map(|(index, item)| match item.unit {
            None => self.of_object(index),
            Some(_) => self.of_unit(index, self.units.get(&index)?),
        })
    }

    pub fn blame(&self) -> &Blame<'a> {
        self.blame.get_or_init(|| Blame::new(&self.inventory.assessment, &self.request.clearance))
    }

    pub fn name(&self, index: usize) -> Text {
        self.inventory.survey.name(self.tree, index)
    }

    pub fn file(&self, index: usize) -> Option<&'a FileOdi> {
        if let ItemFacts::File(file) = self.applied.items[index].facts.as_deref()? { Some(file) } else { None }
    }

    fn of_object(&self, index: usize) -> Option<Decision<'a>> {
        let (outcome, from) = (self.applied.plan.outcomes[index].as_ref()?, self.applied.items[index].label.clone()?);
        let info = &self.inventory.survey.entries[index].info;
        let (label, rule, why, heading) = match outcome {
            ItemOutcome::Lowered { to, rule, .. } => (to.clone(), Some(*rule), None, reasons::rule_name(*rule)),
            ItemOutcome::Stays(why) => (from.clone(), None, Some(self.explain(index, why)), self.heading(index, why)),
        };
        let sealed = rule.is_some_and(DowngradeRule::seals) || info.xattrs.seal.is_some();
        Some(Decision {
            path: self.name(index),
            from,
            label,
            rule,
            sealed,
            why,
            held: matches!(outcome, ItemOutcome::Stays(StayReason::Held(_))),
            objects: 1,
            bytes: info.size,
            sealed_objects: sealed.into(),
            heading,
            index,
            object: self.inventory.object_at(index),
            file: self.file(index),
        })
    }

    fn of_unit(&self, unit: usize, members: &[usize]) -> Option<Decision<'a>> {
        let mut all = members.iter().filter_map(|&member| self.of_object(member));
        let first = all.next()?;
        let whole = all.fold(first, |whole, member| Decision {
            from: whole.from.join(&member.from),
            label: whole.label.join(&member.label),
            sealed: whole.sealed || member.sealed,
            held: whole.held || member.held,
            objects: whole.objects + 1,
            bytes: whole.bytes + member.bytes,
            sealed_objects: whole.sealed_objects + member.sealed_objects,
            ..whole
        });
        let whole = Decision { path: self.name(unit), index: unit, object: None, file: None, ..whole };
        if whole.rule.is_some() {
            let rule = DowngradeRule::Contents;
            return Some(Decision { rule: Some(rule), heading: reasons::rule_name(rule), ..whole });
        }
        let cause = members.iter().map(|&member| match &self.applied.plan.outcomes[member] {
            Some(ItemOutcome::Stays(StayReason::Unit(other))) => (0, *other),
            Some(ItemOutcome::Stays(StayReason::NothingLowered | StayReason::PartlyLowered)) => (2, member),
            _ => (1, member),
        });
        let why = StayReason::Unit(cause.min()?.1);
        let heading = if whole.held { reasons::HELD } else { self.heading(unit, &why) };
        Some(Decision { why: Some(self.explain(unit, &why)), heading, ..whole })
    }
}
