//! What process 1 gives up, for itself and for all that it starts.

use anyhow::{Result, ensure};
use landlock::{
    ABI, AccessFs, CompatLevel, Compatible, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus, Scope,
    path_beneath_rules,
};
use rustix::process::{Gid, Uid};
use rustix::thread::{self, CapabilitiesSecureBits, CapabilitySet, CapabilitySets};

use crate::supervisor::Account;
use crate::sys::{self, Errno};

/// Takes the account's ids, and gives up every capability for good, also those that uid 0 would regain at exec.
pub fn drop_privileges(account: &Account) -> sys::Result<()> {
    for bit in 0..u64::BITS {
        match thread::remove_capability_from_bounding_set(CapabilitySet::from_bits_retain(1 << bit)) {
            Err(Errno::INVAL) => break,
            removed => removed?,
        }
    }
    thread::set_capabilities_secure_bits(CapabilitiesSecureBits::NO_ROOT | CapabilitiesSecureBits::NO_ROOT_LOCKED)?;
    let (uid, gid) = (Uid::from_raw(account.uid), Gid::from_raw(account.gid));
    thread::set_thread_res_gid(gid, gid, gid)?;
    thread::set_thread_res_uid(uid, uid, uid)?;
    let none = CapabilitySet::empty();
    thread::set_capabilities(None, CapabilitySets { effective: none, permitted: none, inheritable: none })?;
    thread::set_no_new_privs(true)
}

/// Defence in depth: with Landlock, a program cannot create, write or list anything through a syscall of its
/// own, even if the syscall table lets one through by mistake. The supervisor does all that on its behalf.
/// Reading files stays allowed, because `execve` needs it.
pub fn apply_landlock() -> Result<()> {
    let required = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    // The last two come with Linux 6.2 and 6.12. They are used wherever the kernel has them, whatever the caller asks.
    let ruleset = required
        .handle_access(AccessFs::from_write(ABI::V1) | AccessFs::ReadDir)?
        .set_compatibility(CompatLevel::BestEffort)
        .handle_access(AccessFs::Truncate)?
        .scope(Scope::Signal)?;
    // `TIOCGPTPEER` and `mq_open` open objects of the session's own, with no path that we could open for them.
    let own = ["/dev/pts", "/dev/mqueue"];
    let status = ruleset.create()?.add_rules(path_beneath_rules(own, AccessFs::WriteFile))?.restrict_self()?;
    ensure!(status.ruleset != RulesetStatus::NotEnforced, "the kernel does not enforce it");
    Ok(())
}
