//! Which tree a session works in, and where in it the command starts.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::caller::{Caller, own_home};
use super::{NAME, RunArguments};
use crate::cli::output;
use crate::policy::Policy;
use crate::text::Text;
use crate::tree::{SCRATCH, STATE, Tree};

/// Finds or makes the tree, and leaves the current directory inside it.
pub fn enter(caller: &Caller, arguments: &RunArguments) -> Result<Tree> {
    let here = std::env::current_dir().context("cannot find the current directory: go to another");
    let (tree, here) = match (&arguments.tree, caller.is_through_sudo()) {
        (root, true) => (output::site_through_sudo(root.as_deref())?, None),
        (Some(directory), false) => (output::tree_around(directory)?, here.ok()),
        (None, false) => {
            let here = here?;
            (Tree::find(&here)?.map_or_else(|| first_tree(&here, arguments), Ok)?, Some(here))
        }
    };
    if !here.is_some_and(|here| here.starts_with(&tree.path)) {
        rustix::process::fchdir(&tree.root).with_context(|| format!("cannot enter {}", Text::of(&tree.path)))?;
    }
    Ok(tree)
}

fn first_tree(here: &Path, arguments: &RunArguments) -> Result<Tree> {
    ensure!(
        arguments.user.is_none(),
        "--user is for root in a site tree, and there is none here: name one with --tree"
    );
    let root = root_for(here)?;
    if root.join(STATE).exists() {
        let tree = output::tree_around(&root)?;
        output::remark(NAME, format_args!("working in the tree {}", Text::of(&tree.path)));
        return Ok(tree);
    }
    // A mistyped label leaves no tree behind.
    Policy::default().label(arguments.level.as_ref().context("there is no tree here: name one with --tree")?)?;
    let tree = Tree::init(&root)?;
    output::remark(NAME, format_args!("made {} a tree, with its policy and journal in .mls", Text::of(&tree.path)));
    Ok(tree)
}

/// `/` and the home are too wide to open for writing, and scratch space is replaced by a session's own.
pub fn is_too_wide(here: &Path) -> bool {
    let is_here = |directory: &Path| directory.canonicalize().is_ok_and(|real| real == here);
    SCRATCH.into_iter().chain(["/"]).map(Path::new).chain(own_home().as_deref()).any(is_here)
}

fn root_for(here: &Path) -> Result<PathBuf> {
    let home = own_home();
    if !is_too_wide(here) {
        return Ok(here.to_owned());
    }
    let home =
        home.with_context(|| format!("{} is too wide for a tree: go to a directory of your own", Text::of(here)))?;
    Ok(home.join("mls"))
}
