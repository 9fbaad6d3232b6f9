//! All that depends on the processor. A port adds one file with the items that `native` exports
//! here. The rest of the crate assumes only a 64-bit, little-endian machine.
//!
//! Syscall numbers and flag values are never written out. They come by name from the `syscalls`,
//! `libc` and `linux-raw-sys` crates, which select them by target.

#[cfg(not(all(
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64"),
    target_pointer_width = "64",
    target_endian = "little"
)))]
compile_error!("mls-run supports Linux on x86-64 and aarch64: another processor needs its own file in src/sys/arch/");

#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64/mod.rs")]
mod native;

use linux_raw_sys::general as kernel;
pub use native::{AUDIT_ARCH, ELF_MACHINE, RED_ZONE, Registers, RestartState, encode_stat};

/// On aarch64 a page has 4, 16 or 64 KiB, as the kernel was built. `rustix::param::page_size` will not do: before
/// Linux 6.4 it reads `/proc/self/auxv`, and panics in a site tree's supervisor, which may not open that.
pub fn page_size() -> usize {
    // SAFETY: `sysconf` takes no pointer. The C library noted this value when the process started.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// The kernel's `VALID_OPEN_FLAGS`. `open` ignores any other flag, and `openat2` refuses it.
pub const VALID_OPEN_FLAGS: u32 = kernel::O_ACCMODE
    | kernel::O_APPEND
    | kernel::FASYNC
    | kernel::O_CLOEXEC
    | kernel::O_CREAT
    | kernel::O_DIRECT
    | kernel::O_DIRECTORY
    | kernel::O_EXCL
    | kernel::O_LARGEFILE
    | kernel::O_NOATIME
    | kernel::O_NOCTTY
    | kernel::O_NOFOLLOW
    | kernel::O_NONBLOCK
    | kernel::O_PATH
    | kernel::O_SYNC
    | kernel::O_TMPFILE
    | kernel::O_TRUNC;

/// A syscall that a signal has interrupted, as the tracer sees it at the signal-delivery-stop.
pub struct InterruptedSyscall {
    pub number: usize,
    pub arguments: [u64; 6],
    pub result: Interruption,
}

/// What an interrupted syscall returned inside the kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Interruption {
    /// `ERESTARTSYS`: it is restarted, unless a handler without `SA_RESTART` runs.
    RestartSys,
    /// `EINTR`: it fails.
    Eintr,
}

/// When the kernel is to restart an interrupted syscall.
#[derive(Clone, Copy)]
pub enum Restart {
    /// `ERESTARTNOINTR`.
    Always,
    /// `ERESTARTNOHAND`: if a handler runs, the syscall fails with `EINTR`.
    IfNoHandler,
}
