//! A tree's policy: the names of its labels, and the access rules.

mod changes;
mod encoding;
mod file;
pub mod hosts;
mod names;
mod paths;
mod pattern;
mod rules;
mod usual;
mod variables;

use anyhow::{Context, Result};

use crate::label::Label;
use crate::text::Text;
pub use changes::changed_settings;
pub use file::{DEFAULT_TEXT, LARGEST_FILE};
use names::Names;
pub use paths::{Effect, PathRule, PathRules, RuleState};
pub use pattern::{Pattern, Patterns};
pub use rules::{Refusal, Rule, Seal, Sharing, Subject};
pub use usual::Protection;
pub use variables::VariableRules;

#[derive(Clone, Debug)]
pub struct Policy {
    pub hosts: hosts::HostRules,
    /// Files in a per-label home, relative to it, whose content counts as typed.
    pub history: Vec<String>,
    pub paths: PathRules,
    pub variables: VariableRules,
    /// The directories that are lowered whole or not at all.
    pub units: Patterns,
    /// The accounts that may answer requests for release in a site tree, beside root.
    pub reviewers: Vec<String>,
    /// How many different people must approve a request.
    pub approvals: usize,
    /// The decoded file, from which [`Policy::parse`] gives this policy again.
    pub text: String,
    names: Names,
}

impl Default for Policy {
    fn default() -> Policy {
        Policy::parse(DEFAULT_TEXT.as_bytes()).expect("the default policy is valid")
    }
}

impl Policy {
    /// Reads a label as people type it.
    pub fn label(&self, typed: &str) -> Result<Label> {
        self.names.read(typed).with_context(|| format!("{} is not a label", quoted(typed)))
    }

    /// A label with names in place of the numbers that have one, as in `SECRET:FINANCE,c4`.
    pub fn name(&self, label: &Label) -> String {
        self.names.write(label)
    }

    /// A label with its names beside the numbers, as in `3 (SECRET)`.
    pub fn describe(&self, label: &Label) -> String {
        let (numbers, names) = (label.to_string(), self.name(label));
        if names == numbers { numbers } else { format!("{numbers} ({names})") }
    }
}

/// Someone's words for a message: in quotes, safe to show, and cut short.
fn quoted(words: &str) -> String {
    match words.char_indices().nth(40) {
        Some((cut, _)) => format!("\"{}...\"", Text::new(&words[..cut])),
        None => format!("\"{}\"", Text::new(words)),
    }
}
