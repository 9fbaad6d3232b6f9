//! Copy-up: before a program changes an object of the real home, the stored home gets a copy, which is changed instead.
//!
//! A copy is complete and labelled before it has its name, so no session and no crash can find a part of one.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, RenameFlags};

use super::create::{new_xattrs, staging_name};
use crate::policy::Rule;
use crate::supervisor::resolve::{Call, LastComponent, Object, Zone};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::privilege::with_dac_override;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};
use crate::tree::content::attributes_of;
use crate::tree::stored_home::{copy_metadata, keeping_times};
use crate::tree::xattrs::{Location, Xattrs};

/// What a program is about to change.
#[derive(Clone, Copy, PartialEq)]
pub enum Change {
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
pub fn object(call: &Call, recorder: &Recorder, object: Object, change: Change) -> Checked<Object> {
    let Some(path) = call.resolver().path_in_real_home(&object)? else { return Ok(object) };
    match change {
        Change::Content | Change::Truncation => object.has_write_permission()?,
        Change::Metadata if object.stat.uid() != call.subject().uid => {
            object.has_write_permission().map_err(|_| Errno::PERM)?;
        }
        Change::Metadata | Change::Name => {}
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

/// Copies up what is at `path`, which is no directory, unless another process has been quicker.
fn leaf(call: &Call, recorder: &Recorder, path: &[u8], change: Change) -> Checked<Object> {
    let resolver = call.resolver();
    let (above, name) = path.split_at(path.iter().rposition(|&byte| byte == b'/').ok_or(Errno::INVAL)?);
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
            let location = Location { fd: copy.fd.as_fd(), stat: &stat, entry: Some((stored.as_fd(), &name[1..])) };
            lock.write_xattrs(location, &Xattrs::default(), &xattrs)?;
        }
        resolver.remove_stub(&lock, &parent, &name[1..])?;
        copy.give_name(&name[1..])?;
        let placed = find()?;
        resolver.note_copy(&now, &placed);
        drop(lock);
        if placed.stat.is_file() {
            // `copy` is still open for writing, so nothing takes the file for finished before this is on record.
            let holds_original = change != Change::Truncation || attributes_of(placed.as_fd())?.is_some();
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

/// A copy that no session can find yet.
struct StagedCopy<'a> {
    directory: BorrowedFd<'a>,
    fd: OwnedFd,
    /// None for an `O_TMPFILE`, of which a crash leaves nothing behind.
    name: Option<Vec<u8>>,
}

impl<'a> StagedCopy<'a> {
    fn new(call: &Call, stored: &'a Object, real: &Object, change: Change) -> Checked<StagedCopy<'a>> {
        let (directory, kind, private) = (stored.as_fd(), real.stat.kind(), Mode::RUSR | Mode::WUSR);
        let flags = OFlags::WRONLY | OFlags::CLOEXEC;
        let unnamed = || rustix::fs::openat(directory, c".", flags | OFlags::TMPFILE, private);
        let copy = match real.stat.is_file().then(|| with_dac_override(unnamed)) {
            None | Some(Err(Errno::OPNOTSUPP)) => {
                let (name, _lock) = (staging_name(), call.tree().lock()?);
                match kind {
                    FileType::Symlink => {
                        let target = file::read_link(real)?;
                        keeping_times(directory, || rustix::fs::symlinkat(&target[..], directory, &name[..]))?;
                    }
                    FileType::RegularFile | FileType::Fifo | FileType::Socket => {
                        keeping_times(directory, || rustix::fs::mknodat(directory, &name[..], kind, private, 0))?;
                    }
                    _ => return Err(real.refusal(Rule::Device)),
                }
                let fd = with_dac_override(|| file::open_path(directory, &name))?;
                let fd = if real.stat.is_file() { file::reopen(fd, flags)? } else { fd };
                StagedCopy { directory, fd, name: Some(name) }
            }
            Some(fd) => StagedCopy { directory, fd: fd?, name: None },
        };
        if real.stat.is_file() && change != Change::Truncation {
            // The owner could give themselves permission to read it. Anyone else must have it.
            let is_users = real.stat.uid() == call.subject().uid;
            call.blocking(|| {
                let reader =
                    if is_users { file::open_for_reading(real.as_fd()) } else { file::reopen(real, OFlags::RDONLY) };
                let writer = rustix::io::fcntl_dupfd_cloexec(&copy.fd, 0)?;
                copy_bytes(reader?.into(), writer.into()).map_err(|error| sys::errno(&error))
            })?;
        }
        match kind {
            FileType::Symlink => {
                rustix::fs::utimensat(CWD, file::proc_fd_path(&copy.fd), &real.stat.timestamps(), AtFlags::empty())?;
            }
            _ => copy_metadata(real.as_fd(), &real.stat, copy.fd.as_fd())?,
        }
        Ok(copy)
    }

    fn give_name(&self, name: &[u8]) -> sys::Result<()> {
        let StagedCopy { directory, fd, .. } = self;
        keeping_times(*directory, || match &self.name {
            Some(staged) => rustix::fs::renameat_with(directory, &staged[..], directory, name, RenameFlags::NOREPLACE),
            None => rustix::fs::linkat(CWD, file::proc_fd_path(fd), directory, name, AtFlags::SYMLINK_FOLLOW),
        })
    }
}

impl Drop for StagedCopy<'_> {
    fn drop(&mut self) {
        // Mostly the name has gone already. If it stays, it is hidden, and goes with its directory.
        if let Some(name) = &self.name {
            let _ = rustix::fs::unlinkat(self.directory, &name[..], AtFlags::empty());
        }
    }
}

/// Copies a file's bytes and leaves its holes. They are synced, or a power cut could leave an empty copy over the original.
fn copy_bytes(mut from: File, mut to: File) -> std::io::Result<()> {
    let (size, mut end) = (from.metadata()?.len(), 0);
    while end < size {
        let start = match rustix::fs::seek(&from, rustix::fs::SeekFrom::Data(end)) {
            Err(Errno::NXIO) => break,
            start => start?,
        };
        end = rustix::fs::seek(&from, rustix::fs::SeekFrom::Hole(start))?;
        from.seek(SeekFrom::Start(start)).and(to.seek(SeekFrom::Start(start)))?;
        std::io::copy(&mut Read::take(&from, end - start), &mut to)?;
    }
    to.set_len(size).and_then(|()| to.sync_data())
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
        if object(call, recorder, resolver.in_home(path)?, Change::Name)?.stat.is_directory() {
            let (above, name) = path.split_at(path.iter().rposition(|&byte| byte == b'/').ok_or(Errno::INVAL)?);
            let lock = call.tree().lock()?;
            resolver.hide_real_entry(&lock, &resolver.in_home(above)?, &name[1..])?;
        }
    }
    Ok(())
}
