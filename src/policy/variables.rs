//! The policy's `[environment]`: labels for variables, by patterns of their names.

use super::pattern::Pattern;
use crate::label::Label;

#[derive(Clone, Debug, Default)]
pub struct VariableRules(pub Vec<(Pattern, Label)>);

impl VariableRules {
    /// The join of the rules that match a variable's name, after the last exception that does.
    pub fn label_of(&self, name: &[u8]) -> Option<Label> {
        let matching = self.0.iter().rev().filter(|(pattern, _)| pattern.matches(name, false));
        let labels = matching.take_while(|(pattern, _)| !pattern.is_exception).map(|(_, label)| label.clone());
        labels.reduce(|all, one| all.join(&one))
    }
}
