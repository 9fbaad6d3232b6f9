//! A tree's policy: the names of its labels, and the access rules.

mod rules;

use anyhow::Result;

use crate::label::Label;
pub use rules::{Refusal, Rule, Seal, Sharing, Subject};

#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// The one label at which a session may use the host's network.
    pub network: Label,
    /// Files in a per-label home, relative to it, whose content counts as typed.
    pub history: Vec<String>,
}

impl Policy {
    /// Reads a label as people type it.
    pub fn label(&self, typed: &str) -> Result<Label> {
        typed.parse()
    }

    /// A label with its names beside the numbers.
    pub fn describe(&self, label: &Label) -> String {
        label.to_string()
    }
}
