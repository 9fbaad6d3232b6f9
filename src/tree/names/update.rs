//! Changing the remembered names. Whatever gives an object a label or a name, or takes a name away, calls this.

use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::log::{LONGEST_KEY, NameChange};
use super::{COMPANIONS, NameKey, NameTrie, Remembered};
use crate::label::Label;
use crate::policy::Seal;
use crate::sys::privilege::with_dac_override;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};
use crate::tree::stored_home::REAL_HOME_IN_SESSION;
use crate::tree::{ObjectLabel, Tree, TreeLock, is_reserved};

/// The editors' companions of `name` that `directory` has now.
pub fn companions_of(directory: BorrowedFd<'_>, name: &[u8]) -> sys::Result<Vec<Vec<u8>>> {
    let mut found = Vec::new();
    for (before, after) in COMPANIONS {
        let before = if before == "." && name.starts_with(b".") { "" } else { before };
        let companion = [before.as_bytes(), name, after.as_bytes()].concat();
        match with_dac_override(|| Stat::entry(directory, &companion)) {
            Err(Errno::NOENT | Errno::NAMETOOLONG) => {}
            stat => found.push(stat.map(|_| companion)?),
        }
    }
    Ok(found)
}

impl ObjectLabel {
    /// The record for an entry of this directory. It needs none if it would inherit as much.
    pub fn record_for(&self, label: Option<&Label>, seal: Option<&Seal>) -> Option<Remembered> {
        let label = label.cloned().unwrap_or_default();
        let is_inherited = self.label.clone().unwrap_or_default().dominates(&label);
        (!is_inherited || seal.is_some()).then(|| Remembered { label, seal: seal.cloned().map(Arc::new) })
    }
}

impl Tree {
    /// The key of an absolute path without links. `None` in `.mls`, where nothing is remembered.
    pub(in crate::tree) fn key_of_path(&self, path: &[u8]) -> sys::Result<Option<NameKey>> {
        let under = |top: &[u8]| path.strip_prefix(top).filter(|rest| rest.is_empty() || rest[0] == b'/');
        let rest = match under(self.path.as_os_str().as_bytes()) {
            // The tree may have been moved since it was opened.
            None => under(&file::path_of_fd(&self.root)?),
            rest => rest,
        };
        let key = rest.map_or_else(|| path.strip_suffix(b"/").unwrap_or(path).to_vec(), |rest| [b".", rest].concat());
        Ok(Some(key).filter(|key| !key.split(|&byte| byte == b'/').any(is_reserved)))
    }

    /// A session has the real home mounted at another path than the host has.
    fn path_on_host(&self, path: Vec<u8>) -> Vec<u8> {
        let rest = path.strip_prefix(REAL_HOME_IN_SESSION.as_bytes());
        rest.and_then(|rest| Some([self.real_home()?.as_os_str().as_bytes(), rest].concat())).unwrap_or(path)
    }

    /// The key of an entry. `None` also if its path is too long to be remembered.
    fn key_of_entry(&self, directory: BorrowedFd<'_>, name: &[u8]) -> sys::Result<Option<NameKey>> {
        let above = match file::path_of_fd(directory) {
            Err(Errno::NAMETOOLONG) => return Ok(None),
            path => self.key_of_path(&self.path_on_host(path?))?,
        };
        Ok(above.map(|above| [&above, name].join(&b'/')).filter(|key| key.len() <= LONGEST_KEY))
    }
}

impl TreeLock<'_> {
    /// As [`TreeLock::set_name`], with no syscall if the lookup that gave `above` saw nothing to end.
    pub fn remember(
        &self,
        (directory, above): (BorrowedFd<'_>, &ObjectLabel),
        name: &[u8],
        record: Option<Remembered>,
    ) -> sys::Result<()> {
        if record.is_none() && above.place.remembered(name).is_none() {
            return Ok(());
        }
        self.set_name(directory, name, record)
    }

    /// Sets or ends the record of `name` in `directory`.
    ///
    /// An editor's backup holds what the file held before, so it does not fall with it: it keeps the old record.
    pub fn set_name(&self, directory: BorrowedFd<'_>, name: &[u8], record: Option<Remembered>) -> sys::Result<()> {
        let Some(key) = self.tree.key_of_entry(directory, name)? else { return Ok(()) };
        self.change_names(|trie| {
            let (old, mut changes) = (trie.get(&key), Vec::new());
            if old == record {
                return Ok(changes);
            }
            if let Some(old) = old.filter(|old| !record.as_ref().is_some_and(|new| new.covers(old))) {
                for companion in companions_of(directory, name)? {
                    changes.extend(raise(trie, [&key[..key.len() - name.len()], &companion].concat(), old.clone()));
                }
            }
            changes.push((key, record));
            Ok(changes)
        })
    }

    /// Raises the record of `name` in `directory` to at least `record`.
    pub fn remember_at_least(&self, directory: BorrowedFd<'_>, name: &[u8], record: Remembered) -> sys::Result<()> {
        let Some(key) = self.tree.key_of_entry(directory, name)? else { return Ok(()) };
        self.change_names(|trie| Ok(raise(trie, key, record).into_iter().collect()))
    }

    /// Adds a seal to the record of the open file `fd`, which has the label `label` of its own.
    pub fn remember_seal(&self, fd: BorrowedFd<'_>, label: Option<&Label>, seal: &Seal) -> sys::Result<()> {
        let key = match file::path_of_fd(fd) {
            Err(Errno::NAMETOOLONG) => None,
            path => self.tree.key_of_path(&path?)?,
        };
        let Some(key) = key else { return Ok(()) };
        // A file without a name gets its record when it is linked.
        if Stat::of(fd)?.links() == 0 {
            return Ok(());
        }
        let record = Remembered { label: label.cloned().unwrap_or_default(), seal: Some(Arc::new(seal.clone())) };
        self.change_names(|trie| Ok(raise(trie, key, record).into_iter().collect()))
    }

    /// Raises the records of these absolute paths. It makes the file of names, if the tree has none yet.
    pub fn remember_paths<P: AsRef<Path>>(&self, records: Vec<(P, Remembered)>) -> sys::Result<()> {
        self.change_names(|trie| {
            let mut changes = Vec::new();
            for (path, record) in records {
                let key = self.tree.key_of_path(path.as_ref().as_os_str().as_bytes())?;
                changes.extend(key.and_then(|key| raise(trie, key, record)));
            }
            Ok(changes)
        })
    }

    /// Copies the records below a directory to the name that it is about to get.
    pub fn copy_names(&self, from: (BorrowedFd<'_>, &[u8]), to: (BorrowedFd<'_>, &[u8])) -> sys::Result<()> {
        let Some(from) = self.tree.key_of_entry(from.0, from.1)? else { return Ok(()) };
        let to = self.tree.key_of_entry(to.0, to.1)?;
        self.change_names(|trie| {
            let below = trie.directory(&from).zip(to).map(|(names, to)| names.all(&[&to[..], b"/"].concat()));
            Ok(below.into_iter().flatten().filter_map(|(key, record)| raise(trie, key, record)).collect())
        })
    }

    /// Ends the records at `label` below a directory that a session at that label has moved or removed.
    ///
    /// The others stay. Otherwise a low session could move a directory away while the owner edits a secret in
    /// it, and make it again to catch the next save.
    pub fn forget_names(&self, (directory, name): (BorrowedFd<'_>, &[u8]), label: &Label) -> sys::Result<()> {
        let Some(key) = self.tree.key_of_entry(directory, name)? else { return Ok(()) };
        self.change_names(|trie| {
            let below = trie.directory(&key).into_iter().flat_map(|names| names.all(&[&key[..], b"/"].concat()));
            let own = below.filter(|(_, record)| record.label == *label && record.seal.is_none());
            Ok(own.map(|(key, _)| (key, None)).collect())
        })
    }
}

/// The change, if any is needed, that makes the record at `key` at least `record`.
fn raise(trie: &NameTrie, key: NameKey, record: Remembered) -> Option<NameChange> {
    let old = trie.get(&key);
    let new = old.clone().into_iter().fold(record, Remembered::join);
    (key.len() <= LONGEST_KEY && old.as_ref() != Some(&new)).then_some((key, Some(new)))
}
