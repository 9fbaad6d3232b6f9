//! `mls clearance`: the highest label at which each user of a site tree may start a session.

use std::io::Write;

use anyhow::{Result, ensure};

use super::output;
use crate::text::Text;
use crate::tree::Tree;
use crate::tree::clearance::ClearanceChange;
use crate::tree::running::RunningSession;

const EXAMPLES: &str = "\
Examples:
  mls clearance                    everyone's
  mls clearance USER secret:c1     raise or lower one
  mls clearance USER none          take it away";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct ClearanceArguments {
    /// An account's name or id
    #[arg(value_hint = clap::ValueHint::Username)]
    user: Option<String>,
    /// The new clearance, or none. The user's sessions above it are ended
    label: Option<String>,
}

impl ClearanceArguments {
    pub fn run(self) -> Result<()> {
        let tree = output::current_tree()?;
        ensure!(
            tree.site_group.is_some(),
            "{} is a personal tree, whose owner may use every label: clearances need `mls init --site`",
            Text::of(&tree.path)
        );
        let clearances = tree.clearances()?;
        let mut out = output::stdout();
        if let Some(typed) = &self.user {
            // An account that has been deleted is still found by the name on record.
            let on_record = clearances.iter().find(|(_, clearance)| clearance.user == Text::new(typed));
            let uid = output::user_id(typed).or_else(|error| on_record.map(|(&uid, _)| uid).ok_or(error))?;
            let user = output::user_name(uid);
            match &self.label {
                Some(label) => set(&mut out, &tree, uid, user, label)?,
                None => {
                    let held = clearances.get(&uid).filter(|clearance| clearance.user == user);
                    writeln!(out, "{user} {}", held.map_or("none".into(), |held| tree.policy.describe(&held.label)))?;
                }
            }
        } else {
            for clearance in clearances.values() {
                writeln!(out, "{} {}", clearance.user, tree.policy.describe(&clearance.label))?;
            }
        }
        Ok(out.flush()?)
    }
}

fn set(out: &mut impl Write, tree: &Tree, uid: u32, user: Text, typed: &str) -> Result<()> {
    let to = (!typed.trim().eq_ignore_ascii_case("none")).then(|| tree.policy.label(typed)).transpose()?;
    let has_account = user != Text::new(uid.to_string());
    ensure!(has_account || to.is_none(), "there is no account with the id {uid}: make it first");
    let ClearanceChange { from, above } = tree.set_clearance(output::officer(), uid, user.clone(), to.clone())?;
    RunningSession::end_all(&above)?;
    let shown = |label: &Option<_>| label.as_ref().map_or("none".into(), |label| tree.policy.describe(label));
    writeln!(out, "The clearance of {user} is {}, and was {}.", shown(&to), shown(&from))?;
    if !above.is_empty() {
        writeln!(out, "Ended {} session{} above it.", above.len(), if above.len() == 1 { "" } else { "s" })?;
    }
    if let Some((_, to)) = from.zip(to).filter(|(from, to)| !to.dominates(from)) {
        writeln!(out, "To lower the files that {user} may keep, run:\n  odef journal.json {to} --user {user}")?;
    }
    Ok(())
}
