//! A move changes no label. What is under a directory gets a new path when the directory is renamed, so a
//! label that came from a rule or a remembered name is first stored in the object's own xattr.

use std::os::fd::AsFd;

use rustix::fs::{Dir, FileType};

use super::{Object, Resolver, Zone};
use crate::policy::{Rule, Sharing};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::{Errno, file};
use crate::tree::xattrs::Xattrs;
use crate::tree::{LabelSource, ObjectLabel, Remembered, TreeLock, is_reserved};

/// The walk holds an fd for each directory above it.
const MAX_DEPTH: usize = 128;

impl ObjectLabel {
    /// Whether an object with this label must get it as an xattr, before it takes a name that gives it `new`.
    /// A remembered name is never relied on: another session may not have seen the new name's record yet.
    pub fn would_change_to(&self, new: &ObjectLabel) -> bool {
        self.source == LabelSource::Name
            || self.remembered_seal.is_some()
            || new.remembered_seal.is_some()
            || self.label != new.label
    }
}

impl Resolver {
    /// Prepares all that is under `directory` for its move to `path`, where it will have the label `new`.
    /// The move is refused if anything in it is read-only, or would be there.
    pub fn prepare_move(&self, lock: &TreeLock<'_>, directory: &Object, new: &ObjectLabel, path: &[u8]) -> Checked<()> {
        // The first walk only checks, so that a move that is refused leaves all as it was.
        self.walk_moved(None, (directory, directory), (new, path), 0)?;
        // All that is in the stored home has one label, and one on a stub would make it show.
        if directory.zone() == Zone::Home {
            return Ok(());
        }
        self.walk_moved(Some(lock), (directory, directory), (new, path), 0)
    }

    /// A refusal names `top`, the directory that is renamed: the session may not see all that is in it.
    fn walk_moved(
        &self,
        lock: Option<&TreeLock<'_>>,
        (top, directory): (&Object, &Object),
        (new, path): (&ObjectLabel, &[u8]),
        depth: usize,
    ) -> Checked<()> {
        let old = &directory.effective;
        let is_done = match lock {
            None => !old.place.can_forbid_below() && !new.place.can_forbid_below(),
            Some(_) => old.place.labels_alike(&new.place),
        };
        if is_done || old.is_other_tree || old.closed.is_some() {
            return Ok(());
        }
        require(depth < MAX_DEPTH, Errno::NAMETOOLONG)?;
        for entry in Dir::new(file::open_for_reading(directory.as_fd())?)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            if name == b"." || name == b".." || is_reserved(name) {
                continue;
            }
            if entry.file_type() == FileType::RegularFile {
                let [old, new] = [&**old, new].map(|above| above.of_entry(Some(name), false, &Xattrs::default()));
                if !old.would_change_to(&new) && !old.place.rules.is_readonly && !new.place.rules.is_readonly {
                    continue;
                }
            }
            let object = match self.entry(directory, name) {
                Err(Errno::NOENT) => continue,
                object => object?,
            };
            let (is_directory, path) = (object.stat.is_directory(), [path, name].join(&b'/'));
            let mut moved = new.of_entry(Some(name), is_directory, &object.xattrs);
            let is_new_link = object.stat.is_link() && new.forbids_link(name, &self.subject.label);
            if object.effective.place.rules.is_readonly || moved.place.rules.is_readonly {
                return Err(top.refusal(Rule::ReadOnly));
            } else if is_new_link && !old.forbids_link(name, &self.subject.label) {
                return Err(top.refusal(Rule::RedirectingLink));
            }
            // The records of a directory that was moved away stay, and the owner may yet save under those names.
            let is_higher = |record: &Remembered| {
                let own = object.effective.label.as_ref();
                !self.subject.label.dominates(&record.label) && !own.is_some_and(|own| own.dominates(&record.label))
            };
            let catches_save =
                |above: &ObjectLabel| above.place.remembered_for_original(name).filter(is_higher).is_some();
            if catches_save(new) && !catches_save(old) {
                return Err(top.refusal(Rule::Companion));
            }
            if let Some(lock) = lock.filter(|_| object.effective.closed.is_none()) {
                moved = new.of_entry(Some(name), is_directory, &keep_label(lock, (directory, name), &object, &moved)?);
                self.warnings.note_named(&self.subject, &moved, || path.clone());
                if let Some(record) = new.place.remembered(name).filter(is_higher) {
                    self.warnings.note_too_low(path.clone(), Some(record.label));
                }
            }
            if is_directory {
                self.walk_moved(lock, (top, &object), (&moved, &path), depth + 1)?;
            }
        }
        Ok(())
    }
}

/// Stores what `object` would lose in a move that gives it the label `moved`. Returns its xattrs.
fn keep_label(
    lock: &TreeLock<'_>,
    (directory, name): (&Object, &[u8]),
    object: &Object,
    moved: &ObjectLabel,
) -> Checked<Xattrs> {
    let (old, mut kept) = (&object.effective, object.xattrs.clone());
    if old.would_change_to(moved) {
        kept = old.persisted(&kept);
    }
    if object.stat.is_directory() && (old.sharing, moved.sharing) == (Sharing::Strict, Sharing::Shared) {
        kept.sharing = Some(Sharing::Strict);
    }
    if kept != object.xattrs {
        lock.write_xattrs(object.location(), &object.xattrs, &kept)?;
        if let Some(record) = directory.effective.record_for(kept.label.as_ref(), kept.seal.as_ref()) {
            lock.remember_at_least(directory.as_fd(), name, record)?;
        }
    }
    Ok(kept)
}
