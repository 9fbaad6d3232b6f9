//! The access rules, and the refusals that they give.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error};
use serde::{Deserialize, Serialize};

use crate::label::Label;
use crate::text::Text;

/// Who may add and remove a directory's entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sharing {
    /// Every session that dominates the directory.
    Shared,
    /// Only sessions at the directory's label.
    Strict,
}

/// Keeps a lowered Private file to its owner, and to sessions that dominate what it may hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seal {
    pub owner: u32,
    pub isl: Label,
}

impl fmt::Display for Seal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}", self.owner, self.isl)
    }
}

impl FromStr for Seal {
    type Err = Error;

    fn from_str(text: &str) -> Result<Seal, Error> {
        let (owner, isl) = text.split_once(' ').context("a seal is a user id and a label")?;
        Ok(Seal { owner: owner.parse()?, isl: isl.parse()? })
    }
}

crate::text::serde_as_string!(Seal);

/// The rule that refused a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    /// The session does not dominate the object.
    ReadUp,
    /// The session would create a name that an object has which it does not dominate.
    HiddenName,
    /// The session's label is not the object's.
    WriteElsewhere,
    /// The directory is strict, and its label is not the session's.
    StrictDirectory,
    /// The policy's `readonly` covers the object, or something in it.
    ReadOnly,
    /// The name is that of an editor's backup or swap file, for a name that the session does not dominate.
    Companion,
    /// A symbolic link would stand at a name, or on the way to one, that a rule or a remembered label covers.
    RedirectingLink,
    /// The object is outside the tree, where nothing is writable.
    System,
    /// The object is a tree's `.mls`, or has a name that is kept for it.
    State,
    OtherTree,
    /// The object's label cannot be read or does not parse.
    BrokenLabel,
    /// The call would set or remove one of our attributes.
    OwnAttribute,
    /// The object is sealed for another user.
    Sealed,
    /// Sealed content would reach another user's file, another session or the network.
    SealedContent,
    /// The session was started without `--net`, or the socket was handed in.
    Network,
    /// The session's label is not one of the host's.
    Host,
    /// A name under a wildcard leads to no public address.
    WildcardAddress,
    /// A listed name has no address.
    Unresolved,
    /// A TLS ClientHello names another server than the one that was reached.
    ServerName,
    /// A connection starts with TLS records, and no valid ClientHello comes in time.
    ClientHello,
    /// Only TCP leaves a session to which the unlisted hosts are closed.
    Datagram,
    /// The port is published at another label, or in another tree.
    Published,
    /// The object is a device that is not harmless, or a FIFO or socket of the host.
    Device,
    /// The call would reach into another process, or into the caller's terminal.
    Process,
    /// The syscall table refuses the call with `EPERM`.
    Syscall,
    /// The syscall table refuses the call as a kernel without the feature would.
    Unsupported,
}

/// A refused call, as the journal and `mls why` tell it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Refusal {
    pub program: Text,
    pub call: String,
    pub path: Text,
    pub rule: Rule,
    /// The object's label, where it has one.
    pub label: Option<Label>,
    /// The syscall table's reason, where the table refused the call. There is then no path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl Refusal {
    /// Whether the call only asks about an object or a feature. Programs mostly go on after such a refusal.
    pub fn is_probe(&self) -> bool {
        const ASKING: [&str; 7] = ["access", "faccessat", "faccessat2", "stat", "lstat", "newfstatat", "statx"];
        self.rule == Rule::Unsupported || ASKING.contains(&self.call.as_str())
    }
}

/// Whom the rules are asked about: a user's session at a label.
#[derive(Clone, Debug)]
pub struct Subject {
    pub uid: u32,
    pub label: Label,
}

fn require(holds: bool, rule: Rule) -> Result<(), Rule> {
    if holds { Ok(()) } else { Err(rule) }
}

impl Subject {
    /// Read, execute, stat, follow, search or list.
    pub fn may_read(&self, object: &Label) -> Result<(), Rule> {
        require(self.label.dominates(object), Rule::ReadUp)
    }

    /// Write, truncate, change metadata, link, rename, remove or connect.
    pub fn may_write(&self, object: &Label) -> Result<(), Rule> {
        self.may_read(object)?;
        require(self.label == *object, Rule::WriteElsewhere)
    }

    pub fn may_change_entries(&self, directory: &Label, sharing: Sharing) -> Result<(), Rule> {
        self.may_read(directory)?;
        require(sharing == Sharing::Shared || self.label == *directory, Rule::StrictDirectory)
    }

    pub fn may_open_sealed(&self, seal: &Seal) -> Result<(), Rule> {
        require(seal.owner == self.uid || self.label.dominates(&seal.isl), Rule::Sealed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::label::tests::{any_label, label, seeded};
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_is_read_can_only_be_written_upward(session in any_label(), from in any_label(), to in any_label()) {
            let subject = Subject { uid: 1, label: session.clone() };
            prop_assert!(subject.may_write(&session).is_ok());
            for to in [&to, &session] {
                if subject.may_read(&from).is_ok() && subject.may_write(to).is_ok() {
                    prop_assert!(to.dominates(&from));
                }
            }
        }

        #[test]
        fn directories_follow_their_sharing(session in any_label(), directory in any_label()) {
            let subject = Subject { uid: 1, label: session.clone() };
            prop_assert_eq!(subject.may_change_entries(&directory, Sharing::Strict).is_ok(), session == directory);
            prop_assert_eq!(subject.may_change_entries(&directory, Sharing::Shared).is_ok(), session.dominates(&directory));
        }
    }

    #[test]
    fn a_seal_opens_to_its_owner_and_to_those_who_dominate_it() {
        let seal: Seal = "7 3:c1".parse().unwrap();
        let opens = |uid, at| Subject { uid, label: label(at) }.may_open_sealed(&seal);
        assert_eq!((opens(7, "0"), opens(8, "3:c1"), opens(8, "4")), (Ok(()), Ok(()), Err(Rule::Sealed)));
    }
}
