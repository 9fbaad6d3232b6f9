//! Who may answer requests, and what they may see.

use anyhow::{Context, Result};

use crate::label::Label;
use crate::tree::Tree;
use crate::tree::requests::Person;

/// The tree's officer, or one of the policy's reviewers.
pub struct Reviewer {
    pub person: Person,
    /// The officer has none, and sees everything.
    pub(super) clearance: Option<Label>,
}

impl Reviewer {
    /// Whoever could open the tree's state without sudo.
    pub fn officer(person: Person) -> Reviewer {
        Reviewer { person, clearance: None }
    }

    /// The user who has come through sudo, if the policy names them and they have a clearance.
    pub fn through_sudo(tree: &Tree, person: Person) -> Result<Reviewer> {
        Reviewer::entitled(tree, &person)?.with_context(|| {
            format!(
                "{} is not a reviewer in this tree: root can add them to `reviewers` in the policy, and give them a \
                 clearance. To act as root, run this with `env -u SUDO_UID`",
                person.name
            )
        })
    }

    /// What a person may review as things are now, if anything.
    pub(super) fn entitled(tree: &Tree, person: &Person) -> Result<Option<Reviewer>> {
        if person.uid == 0 || tree.site_group.is_none() {
            return Ok(Some(Reviewer::officer(person.clone())));
        }
        let is_named = tree.policy.reviewers.iter().any(|name| name.as_bytes() == person.name.bytes());
        let clearance = tree.clearances()?.remove(&person.uid).filter(|held| is_named && held.user == person.name);
        Ok(clearance.map(|held| Reviewer { person: person.clone(), clearance: Some(held.label) }))
    }

    pub(super) fn may_see(&self, label: &Label) -> bool {
        self.clearance.as_ref().is_none_or(|clearance| clearance.dominates(label))
    }
}
