//! The sidecar: where a personal tree keeps the xattrs of symbolic links, FIFOs and sockets, since
//! Linux allows `user.*` xattrs only on regular files and directories.
//!
//! An object's record is stored twice in `.mls/marks`: by inode, which follows a rename made outside any session,
//! and by directory and name, which is what a restored backup still has. A record is a symbolic
//! link whose target is JSON, so that one call reads it and one call replaces it.

use std::os::fd::OwnedFd;

use rustix::fs::AtFlags;

use super::xattrs::{BROKEN, Fields, Location};
use crate::provenance::Id;
use crate::sys::privilege::privileged;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};

pub(super) struct Sidecar {
    directory: OwnedFd,
}

/// A record's file name. A link's target is part of it, so that another link is never taken for this one.
fn record_name(prefix: char, location: Location<'_>, number: u64, rest: &[u8]) -> sys::Result<String> {
    // `readlink` updates the link's atime, so it is skipped where inode number and btime identify the link.
    let needs_target = prefix == 'n' || location.stat.file_id().birth == 0;
    let target = if location.stat.is_link() && needs_target { file::read_link(location.fd)? } else { Vec::new() };
    let mut hasher = blake3::Hasher::new();
    hasher.update(&location.stat.kind().as_raw_mode().to_le_bytes()).update(&number.to_le_bytes());
    hasher.update(rest).update(&[0]).update(&target);
    Ok(format!("{prefix}{}", &hasher.finalize().to_hex()[..32]))
}

fn by_inode(location: Location<'_>) -> sys::Result<String> {
    let file_id = location.stat.file_id();
    record_name('i', location, file_id.inode, &file_id.birth.to_le_bytes())
}

fn by_name(location: Location<'_>, directory_id: Option<Id>) -> sys::Result<Option<String>> {
    directory_id
        .zip(location.entry)
        .map(|(directory_id, (_, name))| record_name('n', location, directory_id.0, name))
        .transpose()
}

impl Sidecar {
    pub fn new(directory: OwnedFd) -> Sidecar {
        Sidecar { directory }
    }

    pub fn read(
        &self,
        location: Location<'_>,
        directory_id: impl FnOnce() -> sys::Result<Option<Id>>,
    ) -> sys::Result<Fields> {
        if let Some(fields) = self.record(&by_inode(location)?)? {
            return Ok(fields);
        }
        if let Some(fields) = by_name(location, directory_id()?)?.map_or(Ok(None), |name| self.record(&name))? {
            return Ok(fields);
        }
        // Readers take no lock, so both misses may be a race, and the object must not pass for unlabelled.
        // A rename writes the record by inode before it removes the old one by name: look by inode again.
        // A removal unlinks the object before its records: the link count is then 0.
        match self.record(&by_inode(location)?)? {
            None if Stat::of(location.fd)?.links() == 0 => Err(Errno::NOENT),
            fields => Ok(fields.unwrap_or_default()),
        }
    }

    fn record(&self, name: &str) -> sys::Result<Option<Fields>> {
        match privileged(|| rustix::fs::readlinkat(&self.directory, name, Vec::new())) {
            Err(Errno::NOENT) => Ok(None),
            json => serde_json::from_slice(json?.as_bytes()).map(Some).map_err(|_| BROKEN),
        }
    }

    pub fn write(&self, location: Location<'_>, directory_id: Option<Id>, fields: &Fields) -> sys::Result<()> {
        let json = serde_json::to_string(fields).map_err(|_| BROKEN)?;
        let names = by_name(location, directory_id)?.into_iter().chain([by_inode(location)?]);
        privileged(|| names.into_iter().try_for_each(|name| self.replace(&name, &json)))
    }

    fn replace(&self, name: &str, json: &str) -> sys::Result<()> {
        match rustix::fs::symlinkat(json, &self.directory, name) {
            Err(Errno::EXIST) => {
                let next = format!("new{:x}", sys::random());
                rustix::fs::symlinkat(json, &self.directory, &next)?;
                rustix::fs::renameat(&self.directory, &next, &self.directory, name)
            }
            made => made,
        }
    }

    /// Errors are ignored: the object has already lost its name, and a stale record is what a removal
    /// outside any session leaves too. A session that reuses the name overwrites it.
    pub fn remove(&self, location: Location<'_>, directory_id: Option<Id>, is_gone: bool) {
        let names = by_name(location, directory_id)
            .unwrap_or(None)
            .into_iter()
            .chain(by_inode(location).ok().filter(|_| is_gone));
        for name in names {
            let _ = privileged(|| rustix::fs::unlinkat(&self.directory, name, AtFlags::empty()));
        }
    }
}
