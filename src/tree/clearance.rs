//! The clearances of a site tree's users, in `.mls/clearances.json`.

use std::collections::BTreeMap;
use std::io::ErrorKind;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::running::{Registration, RunningSession};
use super::{STATE, Tree, read_state_file, replace_state_file};
use crate::label::Label;
use crate::provenance::Event;
use crate::text::Text;

const FILE: &str = "clearances.json";
const VERSION: u32 = 1;
const LARGEST_FILE: usize = 64 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Clearance {
    /// The account's name. A later account that gets the same id does not get the clearance.
    pub user: Text,
    pub label: Label,
}

#[derive(Serialize, Deserialize)]
struct ClearanceFile {
    version: u32,
    #[serde(default)]
    users: BTreeMap<u32, Clearance>,
}

/// The result of [`Tree::set_clearance`].
pub struct ClearanceChange {
    pub from: Option<Label>,
    /// The user's sessions that the new clearance does not dominate. No further one can start.
    pub above: Vec<RunningSession>,
}

impl Tree {
    /// By user id.
    pub fn clearances(&self) -> Result<BTreeMap<u32, Clearance>> {
        let shown = || Text::of(self.path.join(STATE).join(FILE));
        let bytes = match read_state_file(&self.state, FILE, LARGEST_FILE) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(BTreeMap::new()),
            bytes => bytes.with_context(|| format!("cannot read {}", shown()))?,
        };
        let ClearanceFile { version, users } = serde_json::from_slice(&bytes).with_context(|| {
            format!("{} is damaged: restore it, or remove it and set the clearances again", shown())
        })?;
        ensure!(version == VERSION, "{} has version {version}, and this release reads {VERSION}: upgrade", shown());
        Ok(users)
    }

    /// Sets or removes a clearance, once the journal has the change.
    pub fn set_clearance(&self, officer: Text, uid: u32, user: Text, to: Option<Label>) -> Result<ClearanceChange> {
        let _locked = self.lock().context("cannot lock the tree")?;
        let mut users = self.clearances()?;
        let from = users.remove(&uid).map(|clearance| clearance.label);
        users.extend(to.clone().map(|label| (uid, Clearance { user: user.clone(), label })));
        let mut journal = self.journal()?;
        journal.record(Event::Clearance { officer, uid, user, from: from.clone(), to: to.clone() });
        journal.commit()?;
        replace_state_file(&self.state, FILE, &serde_json::to_vec_pretty(&ClearanceFile { version: VERSION, users })?)
            .and_then(|()| Ok(rustix::fs::fsync(&self.state)?))
            .context("cannot write the clearances")?;
        let is_above = |label: &Label| !to.as_ref().is_some_and(|to| to.dominates(label));
        Ok(ClearanceChange { from, above: self.running(|user, label| user == uid && is_above(label))? })
    }

    /// A user's clearance. It is an error if they have none.
    pub fn clearance_of(&self, uid: u32, user: &Text) -> Result<Label> {
        let clearance = self.clearances()?.remove(&uid).filter(|clearance| clearance.user == *user);
        clearance.map(|clearance| clearance.label).with_context(|| {
            format!("{user} has no clearance in this tree: root can give one with `mls clearance {user} LABEL`")
        })
    }

    /// Lets this process be a user's session at `label`, if their clearance dominates it. The lock
    /// makes sure that a demotion either comes first, or finds the session.
    pub fn register_session(&self, uid: u32, user: &Text, label: &Label) -> Result<Registration> {
        let _locked = self.lock().context("cannot lock the tree")?;
        let clearance = self.clearance_of(uid, user)?;
        ensure!(
            clearance.dominates(label),
            "the clearance of {user} is {}, which does not dominate {}: choose a label within it",
            self.policy.describe(&clearance),
            self.policy.describe(label)
        );
        self.register(uid, label).context("cannot record the session as running")
    }
}
