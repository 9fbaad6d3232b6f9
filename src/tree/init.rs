//! Making a tree. Its `.mls` is built under a staging name and then renamed, so that concurrent
//! first sessions see all of it or none.

use std::ffi::OsStr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::fs::{Mode, OFlags};

use super::find::{check_format, format_line, nearest_root, open_state};
use super::names::log;
use super::xattrs::{Location, XattrStore, Xattrs};
use super::{
    DIRECTORY, FORMAT, JOURNAL, ObjectLabel, POLICY, STAGING, STATE, Tree, open_state_directory, open_state_file,
    replace_state_file, site,
};
use crate::label::Label;
use crate::policy::{DEFAULT_TEXT, Sharing};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno};
use crate::text::Text;

impl Tree {
    /// Makes `path` a personal tree. A tree of either kind that is there already is kept.
    pub fn init(path: &Path) -> Result<Tree> {
        make(path, false)
    }

    /// Makes `path` a site tree, or keeps the one that is there.
    pub fn init_site(path: &Path) -> Result<Tree> {
        ensure!(rustix::process::geteuid().is_root(), "only root can make a site tree: use `sudo mls init --site`");
        make(path, true)
    }
}

fn make(path: &Path, is_site: bool) -> Result<Tree> {
    let failed = |path: &Path| format!("cannot make {} a tree", Text::of(path));
    let path = std::fs::create_dir_all(path).and_then(|()| path.canonicalize()).with_context(|| failed(path))?;
    // `rmdir` succeeds only on an empty `.mls`, which holds nothing to keep. Any other is checked below.
    let _ = std::fs::remove_dir(path.join(STATE));
    if nearest_root(&path)? != Some(path.as_path()) {
        create(&path, is_site).with_context(|| failed(&path))?;
    }
    let (root, state) = open_state(&path)?;
    let found_site = site::group_of(state.as_fd())?.is_some();
    check_format(&path, &state, found_site)?;
    ensure!(found_site || !is_site, "{} is a personal tree already: make the site tree elsewhere", Text::of(&path));
    complete(&path, &root, &state, found_site).with_context(|| failed(&path))?;
    Tree::open(&path)
}

fn create(path: &Path, is_site: bool) -> Result<()> {
    ensure!(path.parent().is_some(), "it holds the whole system: name a directory for the purpose");
    let root = rustix::fs::open(path, DIRECTORY, Mode::empty())?;
    let group = is_site.then(|| site::prepare(path)).transpose()?;
    let name = format!("{STAGING}{:x}", sys::random());
    let state = open_state_directory(&root, &name)
        .map_err(|error| anyhow!("{error}: choose a directory that you can write"))?;
    let made = (|| {
        rustix::fs::fchmod(&state, Mode::RWXU)?;
        complete(path, &root, &state, is_site)?;
        replace_state_file(&state, log::NAMES, log::HEADER.as_bytes())?;
        replace_state_file(&state, FORMAT, format_line(is_site).as_bytes())?;
        if let Some(group) = group {
            site::restrict_to_group(root.as_fd(), state.as_fd(), group)?;
        }
        match rustix::fs::renameat(&root, &name, &root, STATE) {
            // Another process was quicker, and its tree is as good as ours.
            Ok(()) | Err(Errno::NOTEMPTY | Errno::EXIST) => Ok(()),
            Err(error) => Err(error.into()),
        }
    })();
    // After the rename there is nothing to remove.
    let _ = std::fs::remove_dir_all(path.join(name));
    made
}

/// Adds what is missing. The files are made now so that they are the owner's, even if root is the first to use them.
fn complete(path: &Path, root: &OwnedFd, state: &OwnedFd, is_site: bool) -> Result<()> {
    let store = if is_site { XattrStore::site() } else { XattrStore::personal(open_state_directory(state, "marks")?) };
    label_root(path, root, &store).map_err(|error| {
        anyhow!(match error {
            Errno::NOTSUP =>
                "its file system cannot hold labels, which are extended attributes: use ext4, XFS or Btrfs".into(),
            Errno::PERM if is_site =>
                "trusted.* attributes need root with CAP_SYS_ADMIN, outside any user namespace".into(),
            Errno::PERM | Errno::ACCESS => "only its owner can label it: choose a directory of your own".into(),
            _ => format!("cannot label it: {error}"),
        })
    })?;
    match Stat::entry(state.as_fd(), POLICY.as_bytes()) {
        Err(Errno::NOENT) => replace_state_file(state, POLICY, DEFAULT_TEXT.as_bytes())?,
        // After any other error the owner's policy may be there, and must not be replaced.
        policy => drop(policy.context("cannot look for its policy")?),
    }
    for name in ["home", "run"] {
        open_state_directory(state, name)?;
    }
    for name in ["lock", JOURNAL] {
        open_state_file(state, name, OFlags::RDWR | OFlags::CREATE)?;
    }
    Ok(())
}

/// The root is at 0, unless it has a label or lies under one: making a tree lowers nothing.
fn label_root(path: &Path, root: &OwnedFd, store: &XattrStore) -> sys::Result<()> {
    let xattrs_of = |fd: &OwnedFd| store.read(Location { fd: fd.as_fd(), stat: &Stat::of(fd)?, entry: None });
    let mut ancestors = Vec::new();
    for directory in path.ancestors() {
        let xattrs = xattrs_of(&rustix::fs::open(directory, DIRECTORY | OFlags::PATH, Mode::empty())?)?;
        let is_labelled = xattrs.label.is_some();
        ancestors.push((directory.file_name().map(OsStr::as_bytes), xattrs));
        if is_labelled {
            break;
        }
    }
    let lowest = ObjectLabel::new(Some(Label::default()), Sharing::Shared);
    let label = ancestors.iter().rfold(lowest, |parent, (name, xattrs)| parent.of_entry(*name, true, xattrs)).label;
    let old = xattrs_of(root)?;
    let new = Xattrs { label, sharing: old.sharing.or(Some(Sharing::Shared)), ..old.clone() };
    store.write(Location { fd: root.as_fd(), stat: &Stat::of(root)?, entry: None }, &old, &new)
}
