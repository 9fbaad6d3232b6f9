//! `mls protect`, and the hints that lead to it.

use std::ffi::OsString;
use std::io::{IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::cli::output::{self, STRONG};
use crate::cli::why;
use crate::label::Label;
use crate::officer::{self, Coverage};
use crate::policy::{Policy, Protection};
use crate::text::Text;
use crate::tree::Tree;

const DEFAULT_LABEL: &str = "3";
/// How many objects are listed under each heading.
const MAX_LISTED: usize = 50;

const EXAMPLES: &str = "\
Examples:
  mls protect                                   hide the usual secrets from sessions below 3
  mls protect secret:c1                         or below another label
  mls-run --level 0 --net -- npm install        then run what you do not trust

The rules are lines of .mls/policy.toml, which you can read and edit.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct ProtectArguments {
    /// The label of the secrets. One that is given also raises the usual rules that are there [default: 3]
    label: Option<String>,
}

impl ProtectArguments {
    pub fn run(self) -> Result<()> {
        let typed = self.label.as_deref().unwrap_or(DEFAULT_LABEL);
        let tree = tree_or_new(typed)?;
        let (label, _officer_lock) = (tree.policy.label(typed)?, tree.lock_for_officer()?);
        ensure!(
            !label.is_lowest(),
            "every session can read what is at 0: name a higher label, such as {DEFAULT_LABEL}"
        );
        let add = |tree: Tree, readonly: &[String]| {
            let protection = Protection { label: &label, raises: self.label.is_some(), readonly };
            let policy =
                tree.policy.with_protection(&protection).context("cannot add the rules to .mls/policy.toml")?;
            if policy.text == tree.policy.text {
                return Ok(tree);
            }
            tree.write_policy(&policy.text).context("cannot write .mls/policy.toml")?;
            output::tree_around(&tree.path)
        };
        let before = tree.policy.text.clone();
        let tree = add(tree, &[])?;
        let git = Coverage::survey(&tree)?.git();
        let tree = add(tree, &git.unprotected)?;

        let (coverage, mut out) = (Coverage::survey(&tree)?, output::stdout());
        let news = if tree.policy.text == before { "has the usual rules already" } else { "now has the usual rules" };
        writeln!(out, ".mls/policy.toml {news}. They also cover what is made later.")?;
        let with_label = |(name, label): (Text, Label)| format!("{:<5} {name}", label.to_string());
        let variables = std::env::vars_os().filter_map(|(name, _)| {
            Some((Text::of(&name), tree.policy.variables.label_of(name.as_bytes()).filter(|it| !it.is_lowest())?))
        });
        list(&mut out, "Hidden from lower sessions", coverage.labelled().into_iter().map(with_label).collect())?;
        list(&mut out, "Variables that lower sessions start without", variables.map(with_label).collect())?;
        list(&mut out, "Read-only in every session", coverage.readonly().iter().map(Text::to_string).collect())?;
        list(&mut out, "Strict", coverage.strict().iter().map(Text::to_string).collect())?;
        out.flush()?;
        coverage.warnings().iter().chain(&git.warnings).for_each(|warning| output::warn("mls", warning));
        Ok(())
    }
}

/// It is often the first command, so it makes the tree, as `mls-run` would.
fn tree_or_new(typed: &str) -> Result<Tree> {
    let here = std::env::current_dir().context("cannot find the current directory")?;
    if !why::is_in_session() && Tree::find(&here)?.is_none() && !crate::cli::run::is_too_wide(&here) {
        Policy::default().label(typed)?;
        let made = Text::of(Tree::init(&here)?.path);
        output::remark("mls", format_args!("made {made} a tree, with its policy and journal in .mls"));
    }
    output::tree_around(&here)
}

fn list(out: &mut impl Write, title: &str, mut lines: Vec<String>) -> Result<()> {
    writeln!(out, "{STRONG}{title}{STRONG:#}")?;
    lines.sort();
    lines.iter().take(MAX_LISTED).try_for_each(|line| writeln!(out, "  {line}"))?;
    match lines.len() {
        0 => writeln!(out, "  nothing yet")?,
        count if count > MAX_LISTED => writeln!(out, "  and {} more", count - MAX_LISTED)?,
        _ => {}
    }
    Ok(())
}

/// For `mls init`.
pub fn suggest(tree: &Tree) {
    if !tree.policy.is_protected() {
        output::remark(
            "mls",
            "nothing is protected yet: `mls protect` hides the usual keys and tokens from low sessions",
        );
    }
}

/// For a session with the network. Scripts see no new output, and a site tree's users cannot change its policy.
pub fn suggest_for_network(tree: &Tree, home: Option<&Path>, label: &Label, environment: &[(OsString, OsString)]) {
    if !std::io::stderr().is_terminal() || tree.site_group.is_some() || tree.policy.is_protected() {
        return;
    }
    let variable = || {
        let usual = Policy::usual().ok()?.variables;
        let is_given = |name: &[u8]| tree.policy.variables.label_of(name).is_none_or(|its| label.dominates(&its));
        let mut names = environment.iter().filter(|(_, value)| !value.is_empty()).map(|(name, _)| name.as_bytes());
        names.find(|name| usual.label_of(name).is_some() && is_given(name)).map(|name| Text::new([b"$", name].concat()))
    };
    if let Some(found) = officer::readable_credential(tree, home, label).map(|it| tree.name_of(&it)).or_else(variable) {
        output::remark(
            "mls-run",
            format_args!("this session has the network and can read {found}: `mls protect` hides such secrets"),
        );
    }
}

/// For `mls doctor`.
pub fn warnings(tree: &Tree) -> Vec<String> {
    let coverage = match Coverage::survey(tree) {
        Ok(coverage) => coverage,
        Err(error) => return vec![format!("cannot look for exposed secrets: {error:#}")],
    };
    let git = if tree.policy.is_protected() { coverage.git() } else { Default::default() };
    let unprotected = git.unprotected.iter().map(|pattern| {
        format!("Git runs or obeys {}, which sessions can change: run `mls protect` again", Text::new(pattern))
    });
    coverage.warnings().into_iter().chain(unprotected).chain(git.warnings).collect()
}
