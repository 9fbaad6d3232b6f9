//! The remedy for a change that was refused outside the tree.

use std::path::Path;

use crate::policy::{Refusal, Rule};
use crate::text::Text;

/// Names the directory to add, if the change was in a Git directory: that of a linked worktree or of a submodule.
pub fn remedy(refusal: &Refusal, path: &Path) -> Option<String> {
    let is_git =
        |directory: &&Path| directory.file_name().is_some_and(|name| name.as_encoded_bytes().ends_with(b".git"));
    let git = path.ancestors().filter(is_git).last().filter(|_| refusal.rule == Rule::System)?;
    Some(format!("to let Git work there, as a linked worktree needs, use `mls-run --add-dir {}`", Text::of(git)))
}
