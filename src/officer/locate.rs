//! Finding an object by its path, a name at a time, with the label of everything on the way.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::CWD;

use super::found::{Found, Seen};
use crate::provenance::Kind;
use crate::sys::{self, Errno, file};
use crate::text::Text;
use crate::tree::{STATE, Tree, is_reserved};

/// The kernel's limit on the links in one path.
const MOST_LINKS: usize = 40;

#[derive(Clone)]
pub struct Located {
    pub found: Found,
    /// Absolute, and without links before its last name.
    pub path: PathBuf,
    /// The directories that hold it, from `/` down.
    above: Vec<Seen>,
    /// The links and directories that were passed, each with whether it is the root of a tree.
    passed: Vec<(Seen, bool)>,
    links: usize,
}

impl Located {
    /// The object that an officer names. If that is a link, it is the link.
    pub fn typed(tree: &Tree, path: &Path) -> Result<Located> {
        let absolute = std::path::absolute(path).map_err(|error| sys::errno(&error));
        absolute.and_then(|path| Located::at(tree, &path)).with_context(|| format!("cannot find {}", Text::of(path)))
    }

    pub(super) fn at(tree: &Tree, absolute: &Path) -> sys::Result<Located> {
        let found = Found::top(&tree.store, file::open_path(CWD, b"/")?)?;
        let mut located = Located { found, path: "/".into(), above: Vec::new(), passed: Vec::new(), links: 0 };
        located.walk(tree, absolute.as_os_str().as_bytes())?;
        Ok(located)
    }

    /// Goes along a path from here. A link at its end is followed only if a `/` comes after it.
    fn walk(&mut self, tree: &Tree, path: &[u8]) -> sys::Result<()> {
        while path.starts_with(b"/") && !self.above.is_empty() {
            self.leave()?;
        }
        for name in path.split(|&byte| byte == b'/') {
            self.follow(tree)?;
            if self.found.seen.kind != Kind::Directory {
                return Err(Errno::NOTDIR);
            }
            match name {
                b"" | b"." => {}
                b".." => self.leave()?,
                name => {
                    let child = self.found.child(&tree.store, &Text::new(name), false)?;
                    self.passed.push((child.seen.clone(), child.seen.kind == Kind::Directory && child.is_a_root()));
                    self.above.push(std::mem::replace(&mut self.found, child).seen);
                    self.path.push(OsStr::from_bytes(name));
                }
            }
        }
        Ok(())
    }

    /// Goes to the directory that holds this object.
    fn leave(&mut self) -> sys::Result<()> {
        if let Some(above) = self.above.pop() {
            self.found = self.found.up(above)?;
            self.path.pop();
        }
        Ok(())
    }

    fn follow(&mut self, tree: &Tree) -> sys::Result<()> {
        while self.found.seen.kind == Kind::Link {
            self.links += 1;
            if self.links > MOST_LINKS {
                return Err(Errno::LOOP);
            }
            let target = file::read_link(&self.found.fd)?;
            self.leave()?;
            self.walk(tree, &target)?;
        }
        Ok(())
    }

    /// What a link finally points at, and what else a session must pass to get there from the
    /// link's own directory. Nothing, if it leads nowhere or to what is closed to every session.
    pub(super) fn target(&self, tree: &Tree) -> Option<(Found, Vec<Seen>)> {
        let mut end = Located { passed: Vec::new(), links: 0, ..self.clone() };
        end.follow(tree).ok()?;
        end.passed.retain(|(seen, _)| !self.above.iter().any(|own| own.file_id == seen.file_id));
        let is_open =
            |(seen, is_root): &(Seen, bool)| seen.label.is_some() && !is_root && !is_reserved(seen.name.bytes());
        end.passed.iter().all(is_open).then(|| (end.found, end.passed.into_iter().map(|(seen, _)| seen).collect()))
    }

    /// The root of the nearest tree at or above it.
    pub fn tree_root(&self) -> Option<&Path> {
        let is_root = |own: &Seen| self.passed.iter().any(|(seen, is_root)| *is_root && seen.file_id == own.file_id);
        let upward = [&self.found.seen].into_iter().chain(self.above.iter().rev());
        self.path.ancestors().zip(upward).find(|(_, seen)| is_root(seen)).map(|(path, _)| path)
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
