//! The officer's path lookup: a component at a time, with the label of everything on the way.
//!
//! It shares with the supervisor's walker (`supervisor/resolve/walk.rs`) what decides a label:
//! [`crate::tree::ObjectLabel::of_entry`], [`crate::tree::is_tree_root`] and the limit on links. The loop
//! stays apart, because the two must do opposite things. The supervisor acts for a hostile program: in
//! the session's mount namespace, with the user's permissions, stopping at the first thing that the
//! session may not see, and emulating `openat2` and /proc. The officer works on the host, overrides
//! permissions, and goes on through `.mls` and broken labels, to report and repair them. One loop for
//! both would put a switch that turns the checks off into the code that enforces them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::CWD;

use super::object::{ObjectInfo, OpenObject};
use crate::provenance::Kind;
use crate::sys::{self, Errno, file};
use crate::text::Text;
use crate::tree::added::is_git_directory;
use crate::tree::{MAX_SYMLINKS, STATE, Tree, is_reserved};

/// An object, and the way by which its path led to it.
#[derive(Clone)]
pub struct ResolvedPath {
    pub object: OpenObject,
    /// Absolute, and without links before its last name.
    pub path: PathBuf,
    /// The directories that hold it, from `/` down.
    ancestors: Vec<ObjectInfo>,
    /// The links and directories that the lookup went through, each with whether it is the root of a tree.
    traversed: Vec<(ObjectInfo, bool)>,
    links: usize,
}

impl ResolvedPath {
    /// Resolves a path from the command line. A final symbolic link is not followed.
    pub fn of_argument(tree: &Tree, path: &Path) -> Result<ResolvedPath> {
        let absolute = std::path::absolute(path).map_err(|error| sys::errno(&error));
        absolute
            .and_then(|path| ResolvedPath::at(tree, &path))
            .with_context(|| format!("cannot find {}", Text::of(path)))
    }

    pub(super) fn at(tree: &Tree, absolute: &Path) -> sys::Result<ResolvedPath> {
        tree.refresh()?;
        let object = OpenObject::root(tree, file::open_path(CWD, b"/")?)?;
        let mut located =
            ResolvedPath { object, path: "/".into(), ancestors: Vec::new(), traversed: Vec::new(), links: 0 };
        located.walk(tree, absolute.as_os_str().as_bytes())?;
        Ok(located)
    }

    /// Goes along a path from here. A link at its end is followed only if a `/` comes after it.
    fn walk(&mut self, tree: &Tree, path: &[u8]) -> sys::Result<()> {
        while path.starts_with(b"/") && !self.ancestors.is_empty() {
            self.ascend()?;
        }
        for name in path.split(|&byte| byte == b'/') {
            self.follow(tree)?;
            if self.object.info.kind != Kind::Directory {
                return Err(Errno::NOTDIR);
            }
            match name {
                b"" | b"." => {}
                b".." => self.ascend()?,
                name => {
                    let child = self.object.child(tree, &Text::new(name), false)?;
                    self.traversed
                        .push((child.info.clone(), child.info.kind == Kind::Directory && child.is_tree_root()));
                    self.ancestors.push(std::mem::replace(&mut self.object, child).info);
                    self.path.push(OsStr::from_bytes(name));
                }
            }
        }
        Ok(())
    }

    /// Goes to the directory that holds this object.
    fn ascend(&mut self) -> sys::Result<()> {
        if let Some(directory) = self.ancestors.pop() {
            self.object = self.object.up(directory, self.ancestors.last())?;
            self.path.pop();
        }
        Ok(())
    }

    fn follow(&mut self, tree: &Tree) -> sys::Result<()> {
        while self.object.info.kind == Kind::Link {
            self.links += 1;
            if self.links > MAX_SYMLINKS {
                return Err(Errno::LOOP);
            }
            let target = file::read_link(&self.object.fd)?;
            self.ascend()?;
            self.walk(tree, &target)?;
        }
        Ok(())
    }

    /// What a link finally points at, and what else a session must pass to get there from the
    /// link's own directory. `None` if it leads nowhere or to what is closed to every session.
    pub(super) fn target(&self, tree: &Tree) -> Option<(OpenObject, Vec<ObjectInfo>)> {
        let mut end = ResolvedPath { traversed: Vec::new(), links: 0, ..self.clone() };
        end.follow(tree).ok()?;
        end.traversed.retain(|(info, _)| !self.ancestors.iter().any(|own| own.file_id == info.file_id));
        let is_open =
            |(info, is_root): &(ObjectInfo, bool)| info.label.is_some() && !is_root && !is_reserved(info.name.bytes());
        end.traversed
            .iter()
            .all(is_open)
            .then(|| (end.object, end.traversed.into_iter().map(|(info, _)| info).collect()))
    }

    /// The root of the nearest tree at or above it.
    pub fn tree_root(&self) -> Option<&Path> {
        let is_root =
            |own: &ObjectInfo| self.traversed.iter().any(|(info, is_root)| *is_root && info.file_id == own.file_id);
        let upward = [&self.object.info].into_iter().chain(self.ancestors.iter().rev());
        self.path.ancestors().zip(upward).find(|(_, info)| is_root(info)).map(|(path, _)| path)
    }

    /// Whether it is a part of a tree's `.mls`, other than what lies in a home.
    pub(super) fn is_state(&self, tree: &Tree) -> bool {
        let path = tree.in_home(&self.path).filter(|rest| *rest != "").unwrap_or(&self.path);
        path.components().any(|part| matches!(part, Component::Normal(name) if is_reserved(name.as_bytes())))
    }
}

impl Tree {
    /// The rest of an absolute path that leads into one of the per-label homes.
    fn in_home<'a>(&self, path: &'a Path) -> Option<&'a Path> {
        let mut rest = path.strip_prefix(&self.path).ok()?.strip_prefix(STATE).ok()?.strip_prefix("home").ok()?.iter();
        rest.nth(1).map(|_user_and_label| rest.as_path())
    }

    /// Whether the policy makes a directory a unit. To its patterns, an added directory is the tree's root, and an added
    /// Git directory is also `/.git`.
    pub(super) fn is_unit(&self, path: &Path) -> bool {
        let matches = |name: &Path| name != "" && self.policy.units.matches(name.as_os_str().as_bytes(), true);
        let in_added = |top: &PathBuf| {
            path.strip_prefix(top)
                .is_ok_and(|rest| matches(rest) || rest == "" && is_git_directory(top) && matches(".git".as_ref()))
        };
        let is_root = path == self.path || self.in_home(path).is_some_and(|rest| rest == "");
        !is_root && matches(self.name_of(path).as_path()) || self.added.iter().any(in_added)
    }

    /// An absolute path as the journal and the commands name it.
    pub fn name_of(&self, path: &Path) -> Text {
        match (self.in_home(path), path.strip_prefix(&self.path)) {
            (Some(rest), _) => Text::of(Path::new("~").join(rest)),
            (None, Ok(rest)) if rest == "" => Text::new("."),
            (None, Ok(rest)) if rest.starts_with("~") => Text::of(Path::new(".").join(rest)),
            (None, rest) => Text::of(rest.unwrap_or(path)),
        }
    }
}
