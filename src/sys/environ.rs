//! The process's own environment, as `/proc/PID/environ` shows it.

use std::ffi::c_char;

use super::Result;

unsafe extern "C" {
    static environ: *const *mut c_char;
}

/// Overwrites every variable with NULs. `unsetenv` would leave the bytes where `/proc/PID/environ` reads them.
pub fn erase() -> Result<()> {
    super::launch::require_single_thread()?;
    // SAFETY: `environ` is null, or a null-terminated array of the writable strings that `execve` put on the stack,
    // since we never call `putenv`. There is no other thread, and the standard library keeps no reference to them.
    unsafe {
        let mut next = environ;
        while !next.is_null() && !(*next).is_null() {
            std::ptr::write_bytes(*next, 0, libc::strlen(*next));
            next = next.add(1);
        }
    }
    Ok(())
}
