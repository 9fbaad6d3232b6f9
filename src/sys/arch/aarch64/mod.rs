//! aarch64. The syscall convention is in syscall(2): the number in `x8`, the arguments in `x0` to `x5`, and the
//! result in `x0`, where it replaces the first argument.

mod restart;

use nix::sys::ptrace::{self, regset::NT_PRSTATUS};
use nix::unistd::Pid;
use zerocopy::{Immutable, IntoBytes};

use crate::sys::abi::assert_same_layout;
use crate::sys::stat::Stat;
use crate::sys::{Errno, Result, checked, from_nix};
pub use restart::RestartState;

/// `seccomp_data.arch` for a native syscall. A 32-bit program's have `AUDIT_ARCH_ARM`.
pub const AUDIT_ARCH: u32 = linux_raw_sys::ptrace::AUDIT_ARCH_AARCH64;
/// `e_machine` of a native program.
pub const ELF_MACHINE: u16 = libc::EM_AARCH64;
/// How many bytes below its stack pointer a function may keep data in. The ABI allows none, but Go saves a frame
/// pointer there.
pub const RED_ZONE: u64 = 16;

/// The register set that holds the number of the syscall under way, from `<linux/elf.h>`.
const NT_ARM_SYSTEM_CALL: usize = 0x404;

/// A copy of a stopped thread's registers.
#[derive(Clone, Copy)]
pub struct Registers {
    general: libc::user_regs_struct,
    /// The syscall that is to run instead. The kernel has read `x8` before a seccomp stop, so that cannot say.
    replacement: Option<i32>,
}

impl Registers {
    pub(in crate::sys) fn read(thread: i32) -> Result<Registers> {
        let general = from_nix(ptrace::getregset::<NT_PRSTATUS>(Pid::from_raw(thread)))?;
        Ok(Registers { general, replacement: None })
    }

    pub(in crate::sys) fn write(&self, thread: i32) -> Result<()> {
        from_nix(ptrace::setregset::<NT_PRSTATUS>(Pid::from_raw(thread), self.general))?;
        let Some(mut number) = self.replacement else { return Ok(()) };
        let mut span = libc::iovec { iov_base: (&raw mut number).cast(), iov_len: size_of_val(&number) };
        // SAFETY: the kernel reads the `int` that `span` describes, and writes only `span`'s length.
        checked(unsafe { libc::ptrace(libc::PTRACE_SETREGSET, thread, NT_ARM_SYSTEM_CALL, &raw mut span) }).map(drop)
    }

    pub fn stack_pointer(&self) -> u64 {
        self.general.sp
    }

    /// At a seccomp stop: the syscall's number and arguments. The kernel ignores the upper half of `x8`.
    pub fn syscall(&self) -> (usize, [u64; 6]) {
        let number = self.replacement.unwrap_or(self.general.regs[8] as i32);
        (number as usize, std::array::from_fn(|index| self.general.regs[index]))
    }

    /// At a seccomp stop: makes the kernel run this syscall instead. The first argument must stay as it is, because
    /// the filter, which runs again, and a restart both take that from a copy that ptrace cannot reach.
    pub fn set_syscall(&mut self, number: usize, arguments: [u64; 6]) {
        self.replacement = Some(number as i32);
        self.general.regs[1..6].copy_from_slice(&arguments[1..]);
    }

    /// At a seccomp stop: makes the syscall fail without running. The kernel skips one whose number is -1.
    pub fn skip_syscall(&mut self, error: Errno) {
        self.replacement = Some(-1);
        self.general.regs[0] = -i64::from(error.raw_os_error()) as u64;
    }

    /// At a syscall-exit-stop: the return value, or a negated errno.
    pub fn result(&self) -> i64 {
        self.general.regs[0] as i64
    }

    /// At a syscall-exit-stop: undoes [`Registers::set_syscall`], and keeps the result. The program relies on its
    /// argument registers being preserved, and a restart would run what they describe. `x8` was never changed.
    pub fn restore_syscall(&mut self, _number: usize, arguments: [u64; 6]) {
        self.general.regs[1..6].copy_from_slice(&arguments[1..]);
    }

    /// At a fork, vfork or clone event: the `CLONE_*` flags. Only `clone` leads there, and it has no result yet.
    pub fn clone_flags(&self) -> i32 {
        self.general.regs[0] as i32
    }
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct KernelStat {
    st_dev: u64,
    st_ino: u64,
    st_mode: u32,
    st_nlink: u32,
    st_uid: u32,
    st_gid: u32,
    st_rdev: u64,
    padding: u64,
    st_size: u64,
    st_blksize: u32,
    more_padding: u32,
    st_blocks: u64,
    /// Seconds and nanoseconds, as are the next two.
    st_atime: [i64; 2],
    st_mtime: [i64; 2],
    st_ctime: [i64; 2],
    unused: u64,
}
assert_same_layout!(KernelStat, linux_raw_sys::general::stat, st_dev, st_ino, st_nlink, st_mode, st_uid, st_gid);
assert_same_layout!(KernelStat, linux_raw_sys::general::stat, st_rdev, st_size, st_blksize, st_blocks);
assert_same_layout!(KernelStat, linux_raw_sys::general::stat, st_atime, st_mtime, st_ctime);

/// The `struct stat` that the `stat` syscalls write.
pub fn encode_stat(stat: &Stat) -> impl IntoBytes + Immutable + use<> {
    let ([st_atime, st_mtime, st_ctime], (major, minor)) = (stat.timespecs(), stat.rdev());
    KernelStat {
        st_dev: stat.device(),
        st_ino: stat.file_id().inode,
        st_mode: stat.mode(),
        st_nlink: stat.links(),
        st_uid: stat.uid(),
        st_gid: stat.gid(),
        st_rdev: rustix::fs::makedev(major, minor),
        st_size: stat.size(),
        st_blksize: stat.block_size(),
        st_blocks: stat.blocks(),
        st_atime,
        st_mtime,
        st_ctime,
        ..KernelStat::default()
    }
}
