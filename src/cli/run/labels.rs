//! `mls-run --labels`: the labels at which a user may start a session. `mls login` shows them before it asks.

use std::io::Write;

use anyhow::Result;

use crate::cli::output;
use crate::label::{HIGHEST_LEVEL, Label};
use crate::supervisor::Account;
use crate::text::Text;
use crate::tree::Tree;

pub fn print(tree: &Tree, account: &Account) -> Result<()> {
    let (mut out, policy) = (output::stdout(), &tree.policy);
    let clearance = tree.site_group.map(|_| tree.clearance_of(account.uid, &Text::of(&account.name))).transpose()?;
    for level in 0..=clearance.as_ref().map_or(HIGHEST_LEVEL, Label::level) {
        writeln!(out, "{}", policy.describe(&Label::new(level, [])?))?;
    }
    match clearance {
        Some(clearance) if clearance.categories().next().is_none() => {}
        Some(clearance) => writeln!(out, "each with any of the categories of {}", policy.describe(&clearance))?,
        None => writeln!(out, "each with any categories")?,
    }
    Ok(out.flush()?)
}
