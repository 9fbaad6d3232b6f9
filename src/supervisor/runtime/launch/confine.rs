//! What process 1 gives up, for itself and for all that it starts.

use anyhow::{Result, ensure};
use landlock::{
    ABI, AccessFs, CompatLevel, Compatible, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus, Scope,
    path_beneath_rules,
};
use rustix::process::{Gid, Resource, Rlimit, Uid, setrlimit};
use rustix::thread::{self, CapabilitiesSecureBits, CapabilitySet, CapabilitySets};

use crate::supervisor::Account;
use crate::sys::{self, Errno};

/// The core limit of a session. It is too small for a file, and is the one value at which the
/// kernel does not pipe a dump to a program outside either.
pub const NO_CORE: u64 = 1;

pub fn forbid_core_dumps() -> Result<()> {
    // It cannot be set if the hard limit is 0, which stops only files.
    let is_set = setrlimit(Resource::Core, Rlimit { current: Some(NO_CORE), maximum: Some(NO_CORE) }).is_ok();
    let pattern = std::fs::read("/proc/sys/kernel/core_pattern").unwrap_or_default();
    ensure!(
        is_set || !pattern.starts_with(b"|"),
        "a crash would hand a program's memory to the host's core dump collector: \
         raise the hard limit on core files (`ulimit -Hc`) above 0, or set kernel.core_pattern to a file name"
    );
    ensure!(
        !pattern.starts_with(b"@"),
        "a crash would send a program's memory to the host's core dump socket: \
         set kernel.core_pattern to a file name or a pipe"
    );
    Ok(())
}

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

/// With Landlock, a program can change or list nothing by itself, even where the table has a
/// mistake. The supervisor does all that for it. Reading stays, because exec needs it.
pub fn apply_landlock() -> Result<()> {
    let required = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    let mut ruleset = required.handle_access(AccessFs::from_write(ABI::V1) | AccessFs::ReadDir)?;
    if sys::newer_features() {
        ruleset = ruleset
            .set_compatibility(CompatLevel::BestEffort)
            .handle_access(AccessFs::Truncate)?
            .scope(Scope::Signal)?;
    }
    // `TIOCGPTPEER` and `mq_open` open objects of the session's own, with no path that we could open for them.
    let own = ["/dev/pts", "/dev/mqueue"];
    let status = ruleset.create()?.add_rules(path_beneath_rules(own, AccessFs::WriteFile))?.restrict_self()?;
    ensure!(status.ruleset != RulesetStatus::NotEnforced, "the kernel does not enforce it");
    Ok(())
}
