//! Thin, safe wrappers of the kernel's interfaces. This is the only module with `unsafe`.

pub mod abi;
pub mod affinity;
pub mod arch;
pub mod byte_lock;
pub mod environ;
pub mod file;
pub mod launch;
pub mod layout;
pub mod memory;
pub mod passthrough;
pub mod privilege;
pub mod probe;
pub mod seccomp;
pub mod sender;
pub mod signal;
pub mod sock_diag;
pub mod socket;
pub mod stat;
pub mod sticky;
pub mod trace;
pub mod xattr;

use std::sync::LazyLock;

pub use rustix::io::{Errno, Result};

/// The exit status for a failure of our own, as `env` and `timeout` use it.
const OWN_FAILURE: u8 = 125;

/// Whether to try the features of kernels after 6.1. Tests set `MLS_KERNEL_BASELINE=1` to run the fallbacks.
///
/// This may only choose between two ways to the same answer, and must never leave out a check or a restriction.
/// Under sudo the environment may be an adversary's, who gets no say even in that.
pub fn newer_features() -> bool {
    static WANTED: LazyLock<bool> = LazyLock::new(|| {
        std::env::var_os("SUDO_UID").is_some() || std::env::var_os("MLS_KERNEL_BASELINE").is_none_or(|it| it != "1")
    });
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

/// `_exit`: ends the process with no destructor run and no buffer flushed.
fn exit_now(status: u8) -> ! {
    // SAFETY: `_exit` runs none of this program's code.
    unsafe { libc::_exit(status.into()) }
}

/// The errno behind an I/O error, or `EIO` if it has none.
pub fn errno(error: &std::io::Error) -> Errno {
    Errno::from_io_error(error).unwrap_or(Errno::IO)
}

/// A random number, for ids and temporary names.
pub fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    // The standard library keys this hash from the kernel's generator, anew at each call.
    RandomState::new().hash_one(0)
}

/// The hard `RLIMIT_NOFILE`, as it was at the first call.
pub fn descriptor_limit() -> usize {
    static LIMIT: LazyLock<Option<u64>> =
        LazyLock::new(|| rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum);
    LIMIT.map_or(usize::MAX, |limit| limit as usize)
}
