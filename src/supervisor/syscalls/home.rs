//! The user's real dotfiles and toolchains, as seen from their per-label home.
//!
//! The home holds a *borrowed* link to each entry of the real one. When a program tries to change
//! something through such a link, the link is *adopted*: a file becomes a copy, and a directory
//! becomes a real one that is full of borrowed links in its turn.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{AtFlags, Dir, Mode, OFlags, RenameFlags};

use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::{LastComponent, Lookup, Object, Zone};
use crate::supervisor::syscalls::create::{create, staging_name};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};
use crate::tree::{HOME_IN_SESSION, is_reserved};

/// A larger file is not adopted, and stays read-only.
const LARGEST_COPY: u64 = 256 << 20;
/// Of a directory with more entries, none is borrowed.
const MAX_BORROWED: usize = 20_000;

/// Adopted dot directories down to this depth get links to what is new in the real home.
const DEEPEST_UPDATE: u32 = 4;

fn names_in(directory: BorrowedFd<'_>) -> sys::Result<BTreeSet<Vec<u8>>> {
    let entries = Dir::new(file::reopen(directory, OFlags::RDONLY | OFlags::DIRECTORY)?)?.take(MAX_BORROWED + 1);
    let names =
        entries.map(|entry| Ok(entry?.file_name().to_bytes().to_vec())).collect::<sys::Result<BTreeSet<_>>>()?;
    if names.len() > MAX_BORROWED {
        return Err(Errno::MLINK);
    }
    Ok(names.into_iter().filter(|name| name != b"." && name != b".." && !is_reserved(name)).collect())
}

/// The directory of the real home at `path`, if the session may list it.
///
/// The user controls every symbolic link on the way, and could aim one at a higher directory or into another
/// session's `/proc/PID/root`. So the path goes through the session's own path walk, as a program's would.
fn real_directory(call: &Call, path: &[u8]) -> Checked<Object> {
    let real = call.find(libc::AT_FDCWD, path, true)?.existing()?;
    real.readable(call.subject())?;
    require(real.zone() == Zone::System && real.stat.is_directory(), Errno::ACCESS).map(|()| real)
}

/// Makes the links in `ours` match the real directory at `path`, which ends in a slash.
fn refresh(call: &Call, ours: BorrowedFd<'_>, path: &[u8], depth: u32) -> Checked<()> {
    let real = real_directory(call, path)?;
    let (have, offered) = (names_in(ours)?, names_in(real.as_fd())?);
    for name in have.union(&offered) {
        let target = [path, name].concat();
        let is_our_link =
            || rustix::fs::readlinkat(ours, &name[..], Vec::new()).is_ok_and(|it| it.as_bytes() == target);
        // Another session may be doing the same, and a missing link costs only convenience.
        match (have.contains(name), offered.contains(name)) {
            (false, _) if call.resolver().is_listed(&real, name) == Ok(true) => {
                _ = rustix::fs::symlinkat(&target[..], ours, &name[..]);
            }
            (true, false) if is_our_link() => _ = rustix::fs::unlinkat(ours, &name[..], AtFlags::empty()),
            (true, true) if depth < DEEPEST_UPDATE && (depth > 0 || name.starts_with(b".")) => {
                let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
                if let Ok(copy) = rustix::fs::openat(ours, &name[..], flags, Mode::empty()) {
                    _ = refresh(call, copy.as_fd(), &[&target[..], b"/"].concat(), depth + 1);
                }
            }
            _ => {}
        }
    }
    Ok(())
}

/// Call at the start of a session: links what is new in the real home, and unlinks what has gone from it.
pub fn refresh_links(call: &Call) {
    let Some(real) = &call.home.real else { return };
    let home = call.find(libc::AT_FDCWD, HOME_IN_SESSION.as_bytes(), true).and_then(Lookup::existing);
    if let Err(failure) = home.and_then(|home| refresh(call, home.as_fd(), real, 0)) {
        tracing::info!("the real home's files are not linked into the session's: {failure:?}");
    }
}

/// A program that enters or opens a directory such as `~/.cache` goes on by relative names, which
/// pass no link. So that is adopted at once, down to `depth`. Returns whether to look it up again.
pub fn is_adopted_on_entry(call: &Call, recorder: &Recorder, found: &Object, depth: usize) -> bool {
    let is_wanted = |_: &Object| {
        let path = found.path();
        let rest = call.home.real.as_ref().and_then(|real| path.strip_prefix(&real[..]));
        rest.is_some_and(|rest| rest.starts_with(b".") && rest.split(|&byte| byte == b'/').count() <= depth)
    };
    found.stat.is_directory() && found.zone() == Zone::System && copy_up_followed_link(call, recorder, is_wanted)
}

/// Copies up the first link into the real home that this syscall's lookups followed, if `is_wanted` agrees.
/// Returns whether the lookup should be made again.
pub fn copy_up_followed_link(call: &Call, recorder: &Recorder, is_wanted: impl FnOnce(&Object) -> bool) -> bool {
    call.home_link.take().is_some_and(|link| is_wanted(&link) && adopt(call, recorder, &link).is_ok())
}

/// Puts a copy of what a borrowed link leads to in its place.
fn adopt(call: &Call, recorder: &Recorder, link: &Object) -> Checked<()> {
    let (directory, name) = call.resolver().parent_and_name(link)?;
    let target = file::read_link(link)?;
    let last = LastComponent { directory, name, has_slash: false };
    let unlink = || {
        let _locked = call.tree().lock()?;
        // If it is not there, another process has been quicker.
        match Stat::entry(last.directory.as_fd(), &last.name) {
            Ok(stat) if stat.file_id() == link.stat.file_id() => {
                rustix::fs::unlinkat(&last.directory, &last.name[..], AtFlags::empty())
            }
            _ => Ok(()),
        }
    };
    let Lookup::Object(real) = call.find(libc::AT_FDCWD, &target, true)? else { return Ok(unlink()?) };
    real.readable(call.subject())?;
    require(real.zone() == Zone::System && real.effective.label.is_none(), Errno::ACCESS)?;
    let mode = Mode::from_raw_mode(real.stat.permissions() & 0o777);
    // What the user could not change outside, they cannot change here.
    sys::passthrough::access(real.as_fd(), libc::W_OK)
        .or_else(|error| if error == Errno::ROFS { Ok(()) } else { Err(error) })?;
    if real.stat.is_file() && real.stat.size() <= LARGEST_COPY {
        let mut original = std::fs::File::from(file::reopen(&real, OFlags::RDONLY)?);
        unlink()?;
        let copied = create(call, recorder, &last, |directory, name| {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let mut copy = std::fs::File::from(rustix::fs::openat(directory, name, flags, mode)?);
            if let Err(error) = std::io::copy(&mut original, &mut copy) {
                // Half a dotfile is worse than none, and the link comes back with the next session.
                return rustix::fs::unlinkat(directory, name, AtFlags::empty()).and(Err(sys::errno(&error)));
            }
            Ok(Some(copy.into()))
        });
        return copied.map(drop).or_else(|failure| if failure.is(Errno::EXIST) { Ok(()) } else { Err(failure) });
    }
    require(real.stat.is_directory(), Errno::ACCESS)?;
    let (names, staged) = (names_in(real.as_fd())?, staging_name());
    let _locked = call.tree().lock()?;
    if Stat::entry(last.directory.as_fd(), &last.name)?.file_id() != link.stat.file_id() {
        return Ok(());
    }
    rustix::fs::mkdirat(&last.directory, &staged[..], mode | Mode::RWXU)?;
    let adopted = file::open_path(&last.directory, &staged)?;
    for name in names.iter().filter(|name| call.resolver().is_listed(&real, name) == Ok(true)) {
        rustix::fs::symlinkat([&target[..], name].join(&b'/'), &adopted, &name[..])?;
    }
    rustix::fs::renameat_with(&last.directory, &staged[..], &last.directory, &last.name[..], RenameFlags::EXCHANGE)?;
    Ok(rustix::fs::unlinkat(&last.directory, &staged[..], AtFlags::empty())?)
}
