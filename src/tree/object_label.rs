//! The one function that gives an object's label. The supervisor, the officer's commands and
//! `mls init` all call it, a directory at a time, so they cannot disagree.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::place::Place;
use super::xattrs::Xattrs;
use crate::label::Label;
use crate::policy::{Seal, Sharing};

/// Where an object's label comes from. Of a join, it is the part that raises it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LabelSource {
    Attribute,
    Directory,
    Name,
    Rule,
}

/// The label and sharing that apply to an object, whether they are its own or inherited.
#[derive(Clone, Debug)]
pub struct ObjectLabel {
    /// `None` if there is neither an xattr nor a label to inherit.
    pub label: Option<Label>,
    pub source: LabelSource,
    pub sharing: Sharing,
    /// The seal that is remembered under the name of an object that has no label of its own.
    pub remembered_seal: Option<Arc<Seal>>,
    /// Whether it has a label of its own that it would lose in a save by rename, as after `setfattr`.
    pub is_unremembered: bool,
    pub place: Place,
}

impl ObjectLabel {
    /// A label from which a lookup starts, where no rule or name reaches.
    pub fn new(label: Option<Label>, sharing: Sharing) -> ObjectLabel {
        let (source, place) = (LabelSource::Directory, Place::default());
        ObjectLabel { label, source, sharing, remembered_seal: None, is_unremembered: false, place }
    }

    /// The label of an entry of the directory that `self` describes. Without one of its own, it has the join of
    /// the directory's, the one that is remembered under its name, and those of the rules that match.
    ///
    /// The name may be `None` if [`Place::needs_name`] says so, or if `self` is what the object itself last had.
    /// If the xattrs cannot be read, the caller must close the object: it may have a higher label.
    pub fn of_entry(&self, name: Option<&[u8]>, is_directory: bool, own: &Xattrs) -> ObjectLabel {
        let place = name.map_or_else(|| self.place.without_name(), |name| self.place.entry(name, is_directory));
        let sharing = own.sharing.unwrap_or(if place.rules.is_strict { Sharing::Strict } else { self.sharing });
        if let Some(label) = &own.label {
            let needed = name.zip(self.record_for(Some(label), own.seal.as_ref()));
            let is_unremembered =
                needed.is_some_and(|(name, needed)| !self.place.remembered(name).is_some_and(|it| it.covers(&needed)));
            let (label, source) = (Some(label.clone()), LabelSource::Attribute);
            return ObjectLabel { label, source, sharing, remembered_seal: None, is_unremembered, place };
        }
        let (mut label, mut source) = (self.label.clone(), LabelSource::Directory);
        let mut raise = |to: &Label, by| {
            if label.as_ref().is_none_or(|label| !label.dominates(to) || by == LabelSource::Rule && label == to) {
                (label, source) = (Some(label.iter().fold(to.clone(), |all, old| all.join(old))), by);
            }
        };
        let remembered = name.and_then(|name| self.place.remembered(name));
        remembered.iter().for_each(|record| raise(&record.label, LabelSource::Name));
        place.rules.label().into_iter().for_each(|label| raise(label, LabelSource::Rule));
        let seal = remembered.and_then(|record| record.seal).or_else(|| self.remembered_seal.clone());
        let remembered_seal = seal.filter(|_| !is_directory);
        ObjectLabel { label, source, sharing, remembered_seal, is_unremembered: false, place }
    }

    /// The seal that applies to an object with this label and these xattrs.
    pub fn seal_with<'a>(&'a self, own: &'a Xattrs) -> Option<&'a Seal> {
        own.seal.as_ref().or(self.remembered_seal.as_deref().filter(|_| own.label.is_none()))
    }

    /// Whether another session may see a lower label: one that started before a rule's link was made, or after the
    /// rule was removed. Nothing that a session writes may be left to such a label.
    pub fn rests_on_rule(&self) -> bool {
        self.source != LabelSource::Attribute && self.place.rules.label().is_some()
    }

    /// The pattern of the rule that gives the label, if one does.
    pub fn rule(&self) -> Option<&str> {
        self.place.rules.labelling_pattern().filter(|_| self.source == LabelSource::Rule)
    }

    /// The label that the rules ask for, if the object's own is below it.
    pub fn unmet_rule(&self) -> Option<&Label> {
        self.place.rules.label().filter(|rule| self.label.as_ref().is_some_and(|label| !label.dominates(rule)))
    }

    /// Whether a session at `label` must not put a symbolic link under this name in this directory. What the
    /// owner then saved there, or under it, would land where the session chose, and not have the label meant for it.
    pub fn forbids_link(&self, name: &[u8], label: &Label) -> bool {
        let place = self.place.entry(name, true);
        place.rules.forbids_link_at(label)
            || place.holds_a_start()
            || place.has_names_closed_to(label)
            || self.place.remembered(name).is_some_and(|record| !label.dominates(&record.label))
    }

    /// The xattrs with which an object keeps this label and seal wherever it is.
    pub fn persisted(&self, own: &Xattrs) -> Xattrs {
        let label = own.label.clone().or_else(|| self.label.clone());
        Xattrs { label, seal: self.seal_with(own).cloned(), ..own.clone() }
    }
}
