//! The policy's rules by path (`[paths]`, `readonly` and `strict`), and what they say of one place.

use std::sync::Arc;

use super::pattern::{MatchPosition, Name, Pattern};
use crate::label::Label;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    Label(Label),
    ReadOnly,
    Strict,
}

#[derive(Clone, Debug)]
pub struct PathRule {
    pub pattern: Pattern,
    pub effect: Effect,
}

/// The rules, those of each kind in the order of the file.
#[derive(Clone, Debug, Default)]
pub struct PathRules(pub Vec<PathRule>);

/// A rule's index, and how far its pattern has matched.
type Pending = (usize, MatchPosition);

/// What the rules say of one place.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RuleState {
    /// The join of the rules that match here or above, and the index of the last rule that raised it.
    pub label: Option<(Label, usize)>,
    /// Whether `readonly` matches here or above.
    pub is_readonly: bool,
    /// Whether `strict` matches this very directory.
    pub is_strict: bool,
    /// Whether a `readonly` pattern spells out this name as a directory on its way, as `.git` in `.git/config`.
    pub is_named_parent: bool,
    /// The patterns that can still match below this place, in order.
    pending: Option<Arc<[Pending]>>,
}

impl RuleState {
    fn pending(&self) -> &[Pending] {
        self.pending.as_deref().unwrap_or_default()
    }

    fn raise(&mut self, label: &Label, rule: usize) {
        match &self.label {
            Some((old, _)) if old.dominates(label) => {}
            old => self.label = Some((old.iter().fold(label.clone(), |all, (old, _)| all.join(old)), rule)),
        }
    }

    fn set_pending(&mut self, mut pending: Vec<Pending>) {
        pending.sort_unstable();
        pending.dedup();
        self.pending = (!pending.is_empty()).then(|| pending.into());
    }

    /// Adds what the rules say of another way to the same place.
    pub fn merge(&mut self, other: &RuleState) {
        other.label.iter().for_each(|(label, rule)| self.raise(label, *rule));
        self.is_readonly |= other.is_readonly;
        self.is_strict |= other.is_strict;
        self.is_named_parent |= other.is_named_parent;
        self.set_pending([self.pending(), other.pending()].concat());
    }

    /// Only what `readonly` says of this place itself.
    pub fn readonly() -> RuleState {
        RuleState { is_readonly: true, ..RuleState::default() }
    }
}

impl PathRules {
    /// The state at the root of a home, or else of the tree.
    pub fn start(&self, in_home: bool) -> RuleState {
        let mut state = RuleState::default();
        let starts = self.0.iter().enumerate().filter_map(|(index, rule)| Some((index, rule.pattern.start(in_home)?)));
        state.set_pending(starts.collect());
        state
    }

    /// The state of an entry of the directory that has the state `above`.
    pub fn entry(&self, above: &RuleState, name: &[u8], is_directory: bool) -> RuleState {
        let mut state = RuleState { label: above.label.clone(), is_readonly: above.is_readonly, ..Default::default() };
        if above.pending.is_none() {
            return state;
        }
        let (name, mut matched, mut pending) = (Name::new(name), Vec::<usize>::new(), Vec::new());
        for &(index, progress) in above.pending() {
            let PathRule { pattern, effect } = &self.0[index];
            let (is_complete, further) = pattern.step(progress, &name, is_directory);
            if is_complete && pattern.is_exception {
                let kind = std::mem::discriminant(effect);
                matched.retain(|&earlier| std::mem::discriminant(&self.0[earlier].effect) != kind);
            } else if is_complete {
                matched.push(index);
            }
            state.is_named_parent |=
                further.is_some_and(|further| self.protects(index) && pattern.is_after_literal(further));
            if is_directory {
                let same = pattern.is_at_any_depth(progress).then_some(progress);
                pending.extend(same.into_iter().chain(further).map(|progress| (index, progress)));
            }
        }
        for index in matched {
            match &self.0[index].effect {
                Effect::Label(label) => state.raise(label, index),
                Effect::ReadOnly => state.is_readonly = true,
                Effect::Strict => state.is_strict = is_directory,
            }
        }
        // Most directories have the same patterns pending as their parent, and share its list.
        if pending == above.pending() {
            state.pending.clone_from(&above.pending);
        } else {
            state.set_pending(pending);
        }
        state
    }

    fn protects(&self, index: usize) -> bool {
        self.0[index].effect == Effect::ReadOnly && !self.0[index].pattern.is_exception
    }

    /// The pending patterns that raise or protect.
    fn live<'a>(&'a self, state: &'a RuleState) -> impl Iterator<Item = (usize, &'a Pattern, MatchPosition)> {
        let all = state.pending().iter().map(|&(index, progress)| (index, &self.0[index].pattern, progress));
        all.filter(|(index, pattern, _)| !pattern.is_exception && self.0[*index].effect != Effect::Strict)
    }

    /// Whether a label or `readonly` can match anything below a directory.
    pub fn can_match_below(&self, state: &RuleState) -> bool {
        self.live(state).next().is_some()
    }

    /// Whether `readonly` can match anything below a directory.
    pub fn can_protect_below(&self, state: &RuleState) -> bool {
        self.live(state).any(|(index, ..)| self.protects(index))
    }

    /// Whether a pattern has matched a part of the way to this directory, and not just by a leading `**`.
    pub fn is_on_the_way(&self, state: &RuleState) -> bool {
        self.live(state).any(|(_, pattern, progress)| pattern.has_begun(progress))
    }

    /// As [`PathRules::is_on_the_way`], for `readonly` alone.
    pub fn leads_to_readonly(&self, state: &RuleState) -> bool {
        self.live(state).any(|(index, pattern, progress)| self.protects(index) && pattern.has_begun(progress))
    }
}
