//! An output file of an officer's command, such as odef's report.
//!
//! It holds names and command lines from every label, so it is labelled before the first byte is written. A session
//! may have planted a link or kept a file open under its name, so it is made under a temporary name and renamed
//! into place.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::label::Label;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno};
use crate::text::Text;
use crate::tree::xattrs::{Location, Xattrs};
use crate::tree::{STAGING, Tree};

pub struct OutputFile {
    pub file: File,
    /// Whether its file system could keep its label.
    pub is_labelled: bool,
    draft: PathBuf,
    path: PathBuf,
}

impl OutputFile {
    pub fn new(tree: &Tree, path: &Path, label: Label) -> Result<OutputFile> {
        let is_free = path.symlink_metadata().map_or(path.file_name().is_some(), |old| old.is_file());
        ensure!(is_free, "{} is not a plain file: give another name", Text::of(path));
        let draft = path.with_file_name(format!("{STAGING}{:x}", sys::random()));
        let failure = || format!("cannot write {}", Text::of(path));
        let file = File::options().write(true).create_new(true).mode(0o600).open(&draft).with_context(failure)?;
        let mut document = OutputFile { file, is_labelled: true, draft, path: path.to_owned() };
        let location = Location { fd: document.file.as_fd(), stat: &Stat::of(&document.file)?, entry: None };
        match tree.lock()?.write_xattrs(
            location,
            &Xattrs::default(),
            &Xattrs { label: Some(label), ..Xattrs::default() },
        ) {
            Err(Errno::NOTSUP) => document.is_labelled = false,
            labelled => labelled.with_context(failure)?,
        }
        Ok(document)
    }

    /// Renames it to its final path.
    pub fn publish(self) -> Result<()> {
        let published = self.file.sync_data().and_then(|()| fs::rename(&self.draft, &self.path));
        published.with_context(|| format!("cannot write {}", Text::of(&self.path)))
    }
}

impl Drop for OutputFile {
    fn drop(&mut self) {
        // After `publish` there is nothing to remove.
        let _ = fs::remove_file(&self.draft);
    }
}
