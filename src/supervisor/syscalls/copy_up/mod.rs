//! Copy-up: before a program changes an object of the real home, the stored home gets a copy, which is changed instead.
//!
//! A copy is complete and labelled before it has its name, so no session and no crash can find a part of one.

mod staged;

use std::os::fd::AsFd;

use rustix::fs::FileType;

use super::create::new_xattrs;
use crate::supervisor::resolve::{Call, LastComponent, Object, Zone};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno};
use crate::tree::content::attributes_of;
use crate::tree::xattrs::{Location, Xattrs};
use staged::StagedCopy;

/// What a program is about to change.
#[derive(Clone, Copy, PartialEq)]
pub enum CopyUpCause {
    /// The bytes or xattrs, which takes write permission.
    Content,
    /// As `Content`, and the bytes are not wanted.
    Truncation,
    /// The mode, owner, times or links, which the owner may change whatever the mode.
    Metadata,
    /// Its name, which takes no permission on the object.
    Name,
}

/// The object to which a change is made. One of the real home is copied up, and any other is returned as it is.
pub fn object(call: &Call, recorder: &Recorder, object: Object, change: CopyUpCause) -> Checked<Object> {
    let Some(path) = call.resolver().path_in_real_home(&object)? else { return Ok(object) };
    match change {
        CopyUpCause::Content | CopyUpCause::Truncation => object.has_write_permission()?,
        CopyUpCause::Metadata if object.stat.uid() != call.subject().uid => {
            object.has_write_permission().map_err(|_| Errno::PERM)?;
        }
        CopyUpCause::Metadata | CopyUpCause::Name => {}
    }
    if object.stat.is_directory() {
        return call.resolver().copy_up_directory(&call.tree().lock()?, object);
    }
    leaf(call, recorder, &path, change)
}

/// For `access`: checks that an object of the real home could be written. False for any other object.
pub fn check(call: &Call, object: &Object) -> Checked<bool> {
    let Some(path) = call.resolver().path_in_real_home(object)? else { return Ok(false) };
    call.resolver().check_copy_up(object, &path)?;
    Ok(object.has_write_permission().map(|()| true)?)
}

/// The directory and the last name of a path in the home.
fn split_last(path: &[u8]) -> sys::Result<(&[u8], &[u8])> {
    let slash = path.iter().rposition(|&byte| byte == b'/').ok_or(Errno::INVAL)?;
    Ok((&path[..slash], &path[slash + 1..]))
}

/// Copies up what is at `path`, which is no directory, unless another process has been quicker.
fn leaf(call: &Call, recorder: &Recorder, path: &[u8], change: CopyUpCause) -> Checked<Object> {
    let resolver = call.resolver();
    let (above, name) = split_last(path)?;
    let find = || resolver.check_visible(resolver.in_home(path)?);
    loop {
        let real = find()?;
        if !real.effective.is_real_home {
            return Ok(real);
        }
        resolver.check_copy_up(&real, path)?;
        let parent = resolver.with_stubs(&call.tree().lock()?, above)?;
        let stored = parent.layers.as_ref().and_then(|layers| layers.stored.as_ref()).ok_or(Errno::NOENT)?;
        let copy = StagedCopy::new(call, stored, &real, change)?;

        // The copying took time, and no lock. Meanwhile the real object may have been raised, replaced or removed.
        let lock = call.tree().lock()?;
        let (now, parent) = (find()?, resolver.in_home(above)?);
        if now.stat.file_id() != real.stat.file_id() {
            continue;
        }
        now.readable(call.subject())?;
        let (stat, xattrs) = (Stat::of(&copy.fd)?, xattrs_of_copy(call, stored, &now));
        if xattrs.seal.is_some() {
            sys::privilege::privileged(|| call.tree().note_seals())?;
        }
        if xattrs.label.is_some() {
            let location = Location { fd: copy.fd.as_fd(), stat: &stat, entry: Some((stored.as_fd(), name)) };
            lock.write_xattrs(location, &Xattrs::default(), &xattrs)?;
        }
        resolver.remove_stub(&lock, &parent, name)?;
        copy.give_name(name)?;
        let placed = find()?;
        resolver.note_copy(&now, &placed);
        drop(lock);
        if placed.stat.is_file() {
            // `copy` is still open for writing, so nothing takes the file for finished before this is on record.
            let holds_original = change != CopyUpCause::Truncation || attributes_of(placed.as_fd())?.is_some();
            recorder.copied_up(&call.task, holds_original.then_some(&now), &placed)?;
        }
        return Ok(placed);
    }
}

/// A file's copy is the user's, and the journal knows what it holds. Any other copy has no owner, so it counts at its
/// label. The target of an unlabelled link is the system's, and stays so.
fn xattrs_of_copy(call: &Call, stored: &Object, real: &Object) -> Xattrs {
    let new = Xattrs { seal: real.seal().cloned(), ..new_xattrs(call, stored) };
    match real.stat.kind() {
        FileType::RegularFile => new,
        FileType::Symlink if real.effective.label.is_none() && new.seal.is_none() => Xattrs::default(),
        _ => Xattrs { origin: None, ..new },
    }
}

/// Call before an entry is renamed. Copies it up with all that the session sees under it, which then has no real layer.
pub fn whole(call: &Call, recorder: &Recorder, last: &LastComponent) -> Checked<()> {
    let (resolver, Some(layers)) = (call.resolver(), &last.directory.layers) else { return Ok(()) };
    // The rename itself reports a name that is missing or hidden.
    let Ok(top) = resolver.child(&last.directory, &last.name) else { return Ok(()) };
    let top_path = layers.path_of(&last.name);
    let absolute = [&resolver.home.path[..], &top_path, b"/"].concat();
    require(!call.tree().path.as_os_str().as_encoded_bytes().starts_with(&absolute), Errno::BUSY)?;
    if !top.effective.is_real_home && top.layers.as_ref().is_none_or(|layers| layers.real.is_none()) {
        return Ok(());
    }
    // All is checked before anything is copied. Each directory comes before its entries.
    let (mut paths, mut next) = (vec![top_path], 0);
    while let Some(path) = paths.get(next).cloned() {
        next += 1;
        let object = resolver.check_visible(resolver.in_home(&path)?)?;
        require(object.effective.is_real_home || object.zone() == Zone::Home, Errno::BUSY)?;
        let Some((layers, real)) = object.layers.as_ref().and_then(|it| Some((it, it.real.as_ref()?))) else {
            continue;
        };
        resolver.check_copy_up(real, &path)?;
        // A listing of a labelled directory is a source, and one of its copy would not be. On `EXDEV`, as between file
        // systems, `mv` does the copying itself, and that is recorded.
        require(real.effective.label.is_none(), Errno::XDEV)?;
        let entries = resolver.union_entries(layers)?;
        // A stored entry under a hidden real one stays in the list and is refused: the rename would uncover it.
        let wanted = entries.iter().zip(resolver.are_listed_in_union(layers, &entries)?);
        let wanted = wanted.filter(|(entry, is_listed)| *is_listed || entry.stored.is_some());
        paths.extend(wanted.map(|(entry, _)| layers.path_of(&entry.name)));
    }
    for path in paths.iter().rev() {
        if object(call, recorder, resolver.in_home(path)?, CopyUpCause::Name)?.stat.is_directory() {
            let (above, name) = split_last(path)?;
            let lock = call.tree().lock()?;
            resolver.hide_real_entry(&lock, &resolver.in_home(above)?, name)?;
        }
    }
    Ok(())
}
