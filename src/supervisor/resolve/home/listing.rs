//! The entries of a directory in the home: those of both layers, less stubs and what has a whiteout.
//!
//! The layers' own offsets mean nothing for the union, and a program can `lseek` to any that it was given. So entries
//! come in the order of a hash of their names, and the offset is that hash. It stays valid while entries come and go.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hasher};
use std::os::fd::AsFd;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use rustix::fs::{FileType, OFlags};

use super::{Layers, Search};
use crate::supervisor::resolve::{Object, Resolver};
use crate::sys::abi::dirent::Dirent;
use crate::sys::stat::FileId;
use crate::sys::{self, Errno, file};
use crate::tree::{is_reserved, stored_home};

/// How many directories can be in the middle of a listing before one has to be read again.
const MAX_LISTINGS: usize = 32;
/// The first offsets are those of `.` and `..`.
const FIRST_OFFSET: u64 = 2;

pub struct UnionEntry {
    pub name: Vec<u8>,
    offset: u64,
    inode: u64,
    /// Its kind in each layer. A stub does not count.
    pub stored: Option<FileType>,
    real: Option<FileType>,
}

/// The directories that are being listed, as they were when a listing last started from their beginning.
#[derive(Default)]
pub struct Listings(VecDeque<(FileId, Arc<[UnionEntry]>)>);

/// Below 2^31, to which every file system lets `lseek` go.
fn offset_of(name: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(name);
    FIRST_OFFSET + hasher.finish() % (1 << 30)
}

impl Resolver {
    /// The names in a directory of the home, whatever their labels.
    pub fn union_entries(&self, layers: &Layers) -> sys::Result<Vec<UnionEntry>> {
        let (mut entries, mut whiteouts) = (FxHashMap::default(), FxHashSet::default());
        let stored = layers.stored.as_ref().map(|stored| file::entries(file::open_for_reading(stored.as_fd())?));
        for (name, kind, inode) in stored.transpose()?.unwrap_or_default() {
            if is_reserved(&name) {
                whiteouts.insert(name);
            } else if kind == FileType::RegularFile || !self.is_stub_entry(layers, &name)? {
                let entry = UnionEntry { offset: offset_of(&name), name, inode, stored: Some(kind), real: None };
                entries.insert(entry.name.clone(), entry);
            }
        }
        let real = layers.real.as_ref().map(|real| file::entries(file::reopen(real, OFlags::RDONLY)?));
        for (name, kind, inode) in real.transpose()?.unwrap_or_default() {
            if is_reserved(&name) || !whiteouts.is_empty() && whiteouts.contains(&stored_home::whiteout_name(&name)) {
                continue;
            }
            let new = UnionEntry { offset: offset_of(&name), name: name.clone(), inode, stored: None, real: None };
            let entry = entries.entry(name).or_insert(new);
            entry.real = Some(kind);
            if kind == FileType::Directory && entry.stored == Some(kind) {
                entry.inode = inode;
            }
        }
        Ok(entries.into_values().collect())
    }

    /// An entry that has gone counts as a stub.
    fn is_stub_entry(&self, layers: &Layers, name: &[u8]) -> sys::Result<bool> {
        let stored = self.stored_entry(layers, name, Search::Overridden)?;
        stored.map_or(Ok(true), |stored| self.is_stub(&stored, &layers.path_of(name)))
    }

    /// For each entry, whether the session dominates it in every layer that has it.
    pub fn are_listed_in_union(&self, layers: &Layers, entries: &[UnionEntry]) -> sys::Result<Vec<bool>> {
        let mut verdicts = vec![true; entries.len()];
        let in_stored: fn(&UnionEntry) -> Option<FileType> = |entry| entry.stored;
        for (layer, kind_in) in [(&layers.stored, in_stored), (&layers.real, |entry| entry.real)] {
            let present = entries.iter().enumerate().filter_map(|(at, it)| Some((at, (&it.name[..], kind_in(it)?))));
            let (indices, names): (Vec<_>, Vec<_>) = present.unzip();
            match layer {
                Some(layer) => {
                    indices.into_iter().zip(self.are_listed(layer, &names)?).for_each(|(at, is)| verdicts[at] &= is);
                }
                // The layer has gone since the entries were read.
                None => indices.into_iter().for_each(|at| verdicts[at] &= entries[at].stored.is_some()),
            }
        }
        Ok(verdicts)
    }

    /// The visible entries from `offset` on, as many as fit into `room` bytes. Returns the offset after them.
    pub fn list_union(
        &self,
        directory: &Object,
        mut offset: u64,
        mut room: usize,
        mut show: impl FnMut(Dirent<'_>),
    ) -> sys::Result<u64> {
        let (layers, shown) = (directory.layers()?, self.shown_stat(directory.stat, directory.layers.as_deref()));
        if directory.stat.links() == 0 || layers.stored.is_none() && layers.real.is_none() {
            return Err(Errno::NOENT);
        }
        let all = self.listing(directory, shown.file_id(), offset == 0)?;
        let rest = &all[all.partition_point(|entry| entry.offset < offset)..];
        let mut has_shown = false;
        // Names with one hash go together, or an offset could not say which of them are left.
        let mut groups = rest.chunk_by(|one, other| one.offset == other.offset).peekable();
        let mut start = 0;
        while !has_shown && groups.peek().is_some() {
            let (mut end, mut left) = (start, room);
            let length = |group: &[UnionEntry]| group.iter().map(|it| Dirent::length(&it.name)).sum::<usize>();
            while let Some(group) = groups.next_if(|group| length(group) <= left) {
                (end, left) = (end + group.len(), left - length(group));
            }
            let batch = rest.get(start..end).filter(|batch| !batch.is_empty()).ok_or(Errno::INVAL)?;
            for (entry, is_listed) in batch.iter().zip(self.are_listed_in_union(layers, batch)?) {
                if is_listed {
                    let kind = entry.stored.or(entry.real).unwrap_or(FileType::Unknown);
                    show(Dirent::new(entry.inode, entry.offset + 1, kind, &entry.name));
                    // The offset follows the last visible entry, so that it tells nothing of a hidden name.
                    (has_shown, offset, room) = (true, entry.offset + 1, room - Dirent::length(&entry.name));
                }
            }
            start = end;
        }
        if !has_shown {
            self.home.listings.lock().0.retain(|(file_id, _)| *file_id != shown.file_id());
        }
        Ok(offset)
    }

    /// All of a directory's entries, in order.
    fn listing(&self, directory: &Object, file_id: FileId, is_start: bool) -> sys::Result<Arc<[UnionEntry]>> {
        let cached = self.home.listings.lock().0.iter().find(|(id, _)| *id == file_id).map(|(_, all)| all.clone());
        if let Some(all) = cached.filter(|_| !is_start) {
            return Ok(all);
        }
        let (layers, parent) = (directory.layers()?, self.parent(directory)?);
        let parent = self.shown_stat(parent.stat, parent.layers.as_deref()).file_id();
        let mut all = self.union_entries(layers)?;
        for (offset, name, inode) in [(0, &b"."[..], file_id.inode), (1, b"..", parent.inode)] {
            all.push(UnionEntry { name: name.to_vec(), offset, inode, stored: Some(FileType::Directory), real: None });
        }
        all.sort_unstable_by_key(|entry| entry.offset);
        let (all, listings) = (Arc::<[_]>::from(all), &mut self.home.listings.lock().0);
        listings.retain(|(id, _)| *id != file_id);
        listings.truncate(MAX_LISTINGS - 1);
        listings.push_front((file_id, all.clone()));
        Ok(all)
    }
}
