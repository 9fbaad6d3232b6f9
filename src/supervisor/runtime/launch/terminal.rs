//! The caller's terminal. A session has pseudo-terminals of its own, so there it has another name.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{Mode, OFlags};
use rustix::termios::{tcgetsid, ttyname};

/// Where the terminal is mounted in a session. `ttyname` finds it there.
pub const IN_SESSION: &str = "/dev/console";

/// The terminal of a standard stream. If all three are redirected, it is the controlling terminal, provided that a
/// variable names it, as `GPG_TTY` does for just that case. The session could open that one as `/dev/tty` anyway.
///
/// Call it with no more access than the user has. Without a terminal to be found, the session has none to mount.
pub fn find(environment: &[(OsString, OsString)]) -> Option<OwnedFd> {
    let standard = [rustix::stdio::stdin(), rustix::stdio::stdout(), rustix::stdio::stderr()];
    if let Some(fd) = standard.into_iter().find(|fd| ttyname(fd, Vec::new()).is_ok()) {
        return fd.try_clone_to_owned().ok();
    }
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let named = environment.iter().map(|(_, value)| value).filter(|value| is_terminal_name(value));
    // `tcgetsid` fails on any terminal but the controlling one.
    named.flat_map(|path| rustix::fs::open(&**path, flags, Mode::empty())).find(|fd| tcgetsid(fd).is_ok())
}

/// Whether a path is that of a pseudo-terminal or a virtual console. Opening one of those has no side effect.
fn is_terminal_name(path: &OsStr) -> bool {
    let number = path.as_bytes().strip_prefix(b"/dev/pts/").or_else(|| path.as_bytes().strip_prefix(b"/dev/tty"));
    number.is_some_and(|number| !number.is_empty() && number.iter().all(u8::is_ascii_digit))
}

/// Gives each variable that names the terminal, such as `GPG_TTY` and `SSH_TTY`, its name in the session.
pub fn rename(terminal: impl AsFd, environment: &mut [(OsString, OsString)]) {
    let Ok(name) = ttyname(terminal, Vec::new()) else { return };
    for (_, value) in environment.iter_mut().filter(|(_, value)| value.as_bytes() == name.as_bytes()) {
        *value = IN_SESSION.into();
    }
}
