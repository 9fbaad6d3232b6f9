//! Thin, safe wrappers of the kernel's interfaces. This is the only module with `unsafe`.

pub mod abi;
pub mod affinity;
pub mod arch;
pub mod file;
pub mod launch;
pub mod layout;
pub mod memory;
pub mod privilege;
pub mod probe;
pub mod raw;
pub mod seccomp;
pub mod signal;
pub mod socket;
pub mod stat;
pub mod sticky;
pub mod trace;
pub mod xattr;

use std::sync::LazyLock;

pub use rustix::io::{Errno, Result};

/// Whether to use what kernels after 6.1 offer. `MLS_KERNEL_BASELINE=1` says no, to test without it.
pub fn newer_features() -> bool {
    static WANTED: LazyLock<bool> =
        LazyLock::new(|| std::env::var_os("MLS_KERNEL_BASELINE").is_none_or(|value| value != "1"));
    *WANTED
}

/// The result of a C call that returns -1 and sets `errno` when it fails.
fn checked(returned: impl Into<i64>) -> Result<i64> {
    match returned.into() {
        -1 => Err(errno(&std::io::Error::last_os_error())),
        value => Ok(value),
    }
}

fn from_nix<T>(result: nix::Result<T>) -> Result<T> {
    result.map_err(|error| Errno::from_raw_os_error(error as i32))
}

pub fn errno(error: &std::io::Error) -> Errno {
    Errno::from_io_error(error).unwrap_or(Errno::IO)
}

/// A number that no other process will pick.
pub fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    // The standard library keys this hash from the kernel's generator, anew at each call.
    RandomState::new().hash_one(0)
}

/// How many descriptors this process can have open.
pub fn descriptor_limit() -> usize {
    static LIMIT: LazyLock<Option<u64>> =
        LazyLock::new(|| rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum);
    LIMIT.map_or(usize::MAX, |limit| limit as usize)
}
