//! The ids and capabilities with which the supervisor acts, and the id maps of the session's user namespace.

use anyhow::{Context, Result};
use nix::unistd::{Gid, Uid, getegid, geteuid, setegid, seteuid, setgroups};
use rustix::thread::CapabilitySet;

use crate::supervisor::Account;
use crate::sys::privilege;
use crate::tree::Tree;

pub struct Credentials<'a> {
    account: &'a Account,
    site_group: Option<u32>,
    /// Whether root started us to act for the account.
    is_switching: bool,
}

impl<'a> Credentials<'a> {
    pub fn new(account: &'a Account, tree: &Tree) -> Credentials<'a> {
        let is_switching = tree.site_group.is_some() || account.uid != geteuid().as_raw();
        Credentials { account, site_group: tree.site_group, is_switching }
    }

    fn set_groups(&self, extra: Option<u32>) -> Result<()> {
        let groups: Vec<_> = self.account.groups.iter().copied().chain(extra).map(Gid::from_raw).collect();
        setgroups(&groups).context("cannot take the user's groups")
    }

    /// Runs `work` with just what an ordinary login of the account has: no capability, and not the site
    /// tree's group. Use it for every path that the user controls, since it may hold symbolic links.
    pub fn as_login<T>(&self, work: impl FnOnce() -> T) -> Result<T> {
        if !self.is_switching {
            return Ok(work());
        }
        let (uid, gid) = (geteuid(), getegid());
        self.set_groups(None)?;
        // The kernel clears the effective capabilities when the effective uid leaves 0, and restores them after.
        setegid(Gid::from_raw(self.account.gid))?;
        seteuid(Uid::from_raw(self.account.uid))?;
        let result = work();
        seteuid(uid)?;
        setegid(gid)?;
        Ok(result)
    }

    /// Gives this process, and so the session that it is about to start, the account's groups and the site tree's.
    pub fn take_groups(&self) -> Result<()> {
        if self.is_switching { self.set_groups(self.site_group) } else { Ok(()) }
    }

    /// From here on the supervisor makes each syscall with the user's effective ids. The real uid stays
    /// root's, so that the user can neither signal it nor change its limits.
    pub fn take_ids(&self) -> Result<()> {
        if self.is_switching {
            let (gid, root) = (Gid::from_raw(self.account.gid), Uid::from_raw(0));
            nix::unistd::setresgid(gid, gid, gid)?;
            nix::unistd::setresuid(root, Uid::from_raw(self.account.uid), root)?;
        }
        // The owner of a user namespace can read its processes' memory. Anyone else needs CAP_SYS_PTRACE.
        Ok(privilege::lower(if self.is_switching { CapabilitySet::SYS_PTRACE } else { CapabilitySet::empty() })?)
    }

    /// Writes the id maps of `init`. Root maps every id that it has, each to itself. Others can map only their own.
    pub fn map_ids(&self, init: i32) -> Result<()> {
        let map = |file: &str, own: u32| -> Result<String> {
            if !geteuid().is_root() {
                return Ok(format!("{own} {own} 1"));
            }
            let ours = std::fs::read_to_string(format!("/proc/self/{file}"))?;
            let ranges =
                ours.lines().filter_map(|line| line.split_whitespace().next().zip(line.split_whitespace().nth(2)));
            Ok(ranges.map(|(first, count)| format!("{first} {first} {count}\n")).collect())
        };
        let (users, groups) = (map("uid_map", self.account.uid)?, map("gid_map", self.account.gid)?);
        Ok(privilege::map_ids(&init.to_string(), &users, &groups)?)
    }
}
