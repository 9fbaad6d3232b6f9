//! Our own heap, and reading and writing another process's memory. A partial transfer is `EFAULT`, as it would be in a syscall.

use super::{Errno, Result, checked};

fn span(address: u64, length: usize) -> libc::iovec {
    libc::iovec { iov_base: address as *mut libc::c_void, iov_len: length }
}

fn whole(moved: isize, length: usize) -> Result<()> {
    if checked(moved as i64)? == length as i64 { Ok(()) } else { Err(Errno::FAULT) }
}

/// Has all of our threads allocate from one heap. By default glibc gives each thread an arena of its own, and what
/// is freed in one arena is of no use to the others. Call it before any thread is started.
pub fn use_one_malloc_arena() {
    // SAFETY: `mallopt` takes two integers. If it fails, that only costs memory.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

pub fn read(thread: i32, address: u64, into: &mut [u8]) -> Result<()> {
    let (ours, theirs) = (span(into.as_mut_ptr() as u64, into.len()), span(address, into.len()));
    // SAFETY: the kernel writes only `into`. The other address is never used in this process.
    whole(unsafe { libc::process_vm_readv(thread, &ours, 1, &theirs, 1, 0) }, into.len())
}

pub fn write(thread: i32, address: u64, bytes: &[u8]) -> Result<()> {
    let (ours, theirs) = (span(bytes.as_ptr() as u64, bytes.len()), span(address, bytes.len()));
    // SAFETY: the kernel reads only `bytes`. The other address is never used in this process.
    whole(unsafe { libc::process_vm_writev(thread, &ours, 1, &theirs, 1, 0) }, bytes.len())
}
