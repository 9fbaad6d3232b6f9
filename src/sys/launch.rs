//! Making a session's first processes, and the parts of their world that no crate wraps.

use std::ffi::CStr;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{Errno, Result, checked};

/// Runs `child` in a copy of this process, which exits with what it returns. `namespaces` are
/// `CLONE_NEW*` flags, and the copy closes `parents_own`. Call it only while this process has one thread.
pub fn spawn(namespaces: i32, parents_own: &[BorrowedFd<'_>], child: impl FnOnce() -> u8) -> Result<i32> {
    // SAFETY: with no new stack and nothing shared, this is `fork`. There is one thread, so the
    // copy inherits no lock that it cannot release, and it never returns into our callers.
    match checked(unsafe {
        libc::syscall(libc::SYS_clone, namespaces | libc::SIGCHLD, 0_usize, 0_usize, 0_usize, 0_usize)
    })? {
        0 => {
            // SAFETY: their owners are our callers, which never run again in this copy.
            parents_own.iter().for_each(|fd| unsafe { rustix::io::close(fd.as_raw_fd()) });
            exit(catch_unwind(AssertUnwindSafe(child)).unwrap_or(125))
        }
        pid => Ok(pid as i32),
    }
}

fn exit(status: u8) -> ! {
    // SAFETY: `_exit` ends the process, and runs none of its code.
    unsafe { libc::_exit(status.into()) }
}

/// The rest of process 1's life: it lets go of every descriptor, and collects orphans until none is left.
pub fn reap_orphans() -> ! {
    // SAFETY: this function never returns, so no owner of a descriptor runs again.
    unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, 0) };
    while rustix::process::wait(rustix::process::WaitOptions::empty()).err() != Some(Errno::CHILD) {}
    exit(0)
}

/// Takes over the descriptors above 2 that our caller handed in. Ours all close on exec, so those are the rest.
pub fn inherited_descriptors() -> Result<Vec<OwnedFd>> {
    let listing = std::fs::read_dir("/proc/self/fd").map_err(|error| super::errno(&error))?;
    let numbers = listing.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse::<RawFd>().ok());
    // SAFETY: `F_GETFD` takes no argument.
    let inherited = numbers.filter(|&fd| fd > 2 && unsafe { libc::fcntl(fd, libc::F_GETFD) } == 0);
    // SAFETY: it is open, and nothing in this program made it or owns it.
    Ok(inherited.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).collect())
}

/// Sets `MOUNT_ATTR_*` flags and private propagation on a mount, and on those below it if `recursive`.
pub fn restrict_mount(directory: BorrowedFd<'_>, path: &CStr, attributes: u64, recursive: bool) -> Result<()> {
    let change = libc::mount_attr { attr_set: attributes, attr_clr: 0, propagation: libc::MS_PRIVATE, userns_fd: 0 };
    let flags = libc::AT_EMPTY_PATH | if recursive { libc::AT_RECURSIVE } else { 0 };
    let (fd, size) = (directory.as_raw_fd(), size_of_val(&change));
    // SAFETY: the kernel reads the path and `size` bytes of `change`.
    checked(unsafe { libc::syscall(libc::SYS_mount_setattr, fd, path.as_ptr(), flags, &change, size) }).map(drop)
}

/// Brings up the loopback interface of a socket's network.
pub fn raise_loopback(socket: BorrowedFd<'_>) -> Result<()> {
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request[..2].copy_from_slice(b"lo");
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&(libc::IFF_UP as i16).to_ne_bytes());
    // SAFETY: the kernel copies one `ifreq` from `request`.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS, request.as_mut_ptr()) }).map(drop)
}
