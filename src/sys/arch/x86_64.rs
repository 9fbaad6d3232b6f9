//! x86-64. The syscall convention is in syscall(2), and the stack's in the System V psABI.

use nix::sys::ptrace;
use nix::unistd::Pid;
use zerocopy::{Immutable, IntoBytes};

use super::{InterruptedSyscall, Interruption, Restart};
use crate::sys::abi::assert_same_layout;
use crate::sys::stat::Stat;
use crate::sys::trace::Stop;
use crate::sys::{Errno, Result, from_nix};

/// `e_machine` of a native program.
pub const ELF_MACHINE: u16 = libc::EM_X86_64;
/// `seccomp_data.arch` for a native syscall. x32 shares it, but sets a high bit in the syscall's number.
pub const AUDIT_ARCH: u32 = linux_raw_sys::ptrace::AUDIT_ARCH_X86_64;
/// How many bytes below its stack pointer a function may keep data in.
pub const RED_ZONE: u64 = 128;

/// Results that stay inside the kernel, from its `include/linux/errno.h`.
const ERESTARTSYS: i32 = 512;
const ERESTARTNOINTR: i32 = 513;
const ERESTARTNOHAND: i32 = 514;

/// What is remembered about one thread between its syscalls and its signals. Here the registers tell all.
#[derive(Default)]
pub struct RestartState(());

impl RestartState {
    /// Call for each notification that is received from the thread.
    pub fn note_syscall(&self, _number: usize, _arguments: [u64; 6]) {}

    /// Ends a signal-delivery-stop. If the signal has interrupted a syscall, `choose` says when that restarts, or
    /// leaves it to the kernel.
    pub fn deliver(
        &self,
        stop: Stop,
        signal: i32,
        _has_handler: impl Fn() -> bool,
        choose: impl FnOnce(&InterruptedSyscall) -> Option<Restart>,
    ) {
        // Reading or writing the registers fails only if the thread has been killed.
        if let Ok(mut registers) = stop.registers()
            && let Some(restart) = registers.interrupted_syscall().as_ref().and_then(choose)
        {
            registers.restart_syscall(restart);
            let _ = stop.set_registers(registers);
        }
        stop.deliver(signal);
    }
}

/// A copy of a stopped thread's registers.
#[derive(Clone, Copy)]
pub struct Registers(libc::user_regs_struct);

impl Registers {
    pub(in crate::sys) fn read(thread: i32) -> Result<Registers> {
        from_nix(ptrace::getregs(Pid::from_raw(thread))).map(Registers)
    }

    pub(in crate::sys) fn write(&self, thread: i32) -> Result<()> {
        from_nix(ptrace::setregs(Pid::from_raw(thread), self.0))
    }

    pub fn stack_pointer(&self) -> u64 {
        self.0.rsp
    }

    /// At a seccomp stop: the syscall's number and arguments.
    pub fn syscall(&self) -> (usize, [u64; 6]) {
        let it = &self.0;
        (it.orig_rax as usize, [it.rdi, it.rsi, it.rdx, it.r10, it.r8, it.r9])
    }

    /// At a seccomp stop: makes the kernel run this syscall instead.
    pub fn set_syscall(&mut self, number: usize, arguments: [u64; 6]) {
        let it = &mut self.0;
        it.orig_rax = number as u64;
        [it.rdi, it.rsi, it.rdx, it.r10, it.r8, it.r9] = arguments;
    }

    /// At a seccomp stop: makes the syscall fail without running. The kernel skips one whose number is -1.
    pub fn skip_syscall(&mut self, error: Errno) {
        self.0.orig_rax = u64::MAX;
        self.set_error(error.raw_os_error());
    }

    /// At a syscall-exit-stop: the return value, or a negated errno.
    pub fn result(&self) -> i64 {
        self.0.rax as i64
    }

    /// At a syscall-exit-stop: undoes [`Registers::set_syscall`], and keeps the result. The program
    /// relies on its argument registers being preserved, and a restart would run what they describe.
    pub fn restore_syscall(&mut self, number: usize, arguments: [u64; 6]) {
        self.set_syscall(number, arguments);
    }

    /// At a fork, vfork or clone event: the `CLONE_*` flags that the syscall amounts to.
    pub fn clone_flags(&self) -> i32 {
        match self.0.orig_rax as i64 {
            libc::SYS_clone => self.0.rdi as i32,
            libc::SYS_vfork => libc::CLONE_VM | libc::CLONE_VFORK,
            _ => 0,
        }
    }

    /// At a signal-delivery-stop: the syscall that the signal interrupted, if any.
    fn interrupted_syscall(&self) -> Option<InterruptedSyscall> {
        let result = match i32::try_from(self.result().checked_neg()?).ok()? {
            ERESTARTSYS => Interruption::RestartSys,
            libc::EINTR => Interruption::Eintr,
            _ => return None,
        };
        let (number, arguments) = self.syscall();
        // Outside a syscall, `orig_rax` is -1 and `rax` is the program's own.
        (self.0.orig_rax as i64 >= 0).then_some(InterruptedSyscall { number, arguments, result })
    }

    /// At a signal-delivery-stop: sets when the interrupted syscall restarts. The kernel decides
    /// that from `rax`, after the tracer has resumed the thread.
    fn restart_syscall(&mut self, restart: Restart) {
        self.set_error(match restart {
            Restart::Always => ERESTARTNOINTR,
            Restart::IfNoHandler => ERESTARTNOHAND,
        });
    }

    fn set_error(&mut self, errno: i32) {
        self.0.rax = -i64::from(errno) as u64;
    }
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct KernelStat {
    st_dev: u64,
    st_ino: u64,
    st_nlink: u64,
    st_mode: u32,
    st_uid: u32,
    st_gid: u32,
    padding: u32,
    st_rdev: u64,
    st_size: u64,
    st_blksize: u64,
    st_blocks: u64,
    /// Seconds and nanoseconds, as are the next two.
    st_atime: [i64; 2],
    st_mtime: [i64; 2],
    st_ctime: [i64; 2],
    unused: [u64; 3],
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
        st_nlink: stat.links().into(),
        st_mode: stat.mode(),
        st_uid: stat.uid(),
        st_gid: stat.gid(),
        st_rdev: rustix::fs::makedev(major, minor),
        st_size: stat.size(),
        st_blksize: stat.block_size().into(),
        st_blocks: stat.blocks(),
        st_atime,
        st_mtime,
        st_ctime,
        ..KernelStat::default()
    }
}
