//! A survey is a list of every object under some directories, with its xattrs. It holds no fd for
//! them, since a tree can have millions. A cursor reopens an entry and checks that it is the same inode.

use std::collections::VecDeque;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::locate::ResolvedPath;
use super::object::{ObjectInfo, OpenObject};
use crate::label::Label;
use crate::provenance::{Kind, ObjectRef};
use crate::sys::{self, Errno};
use crate::text::Text;
use crate::tree::{STATE, Tree};

pub struct SurveyEntry {
    pub info: ObjectInfo,
    pub parent: Option<usize>,
    /// Whether it is a directory with more in it than the survey has: another tree, or unreadable.
    pub is_opaque: bool,
    /// Whether it is in a home, and it or a directory above it has a name that starts with a dot.
    pub is_dotfile: bool,
    root: u32,
}

/// A user's home at a label.
#[derive(Clone)]
pub(super) struct SurveyedHome {
    pub uid: u32,
    pub gid: u32,
    pub label: Label,
    /// Its name in `.mls/home/UID`.
    pub name: Text,
}

struct SurveyRoot {
    object: OpenObject,
    path: PathBuf,
    home: Option<SurveyedHome>,
}

/// Each directory comes before its entries, which are together and in order.
#[derive(Default)]
pub struct Survey {
    pub entries: Vec<SurveyEntry>,
    roots: Vec<SurveyRoot>,
}

impl Survey {
    /// The tree, the directories that have been added to it, and its per-label homes.
    pub fn whole(tree: &Tree) -> Result<Survey> {
        let mut survey = Survey::default();
        survey.add(tree, ResolvedPath::of_argument(tree, &tree.path)?, usize::MAX);
        for path in crate::tree::added::outermost(tree.added.clone()) {
            // A session that has added a directory above it may just have put a link in its place.
            let top = ResolvedPath::of_argument(tree, &path)?;
            if top.path == path {
                survey.add(tree, top, usize::MAX);
            }
        }
        let homes = match ResolvedPath::at(tree, &tree.path.join(STATE).join("home")) {
            Err(Errno::NOENT) => return Ok(survey),
            homes => homes.context("cannot open .mls/home")?,
        };
        survey.add_homes(tree, &homes).context("cannot list the homes in .mls/home")?;
        Ok(survey)
    }

    fn add_homes(&mut self, tree: &Tree, homes: &ResolvedPath) -> sys::Result<()> {
        for (user, _) in homes.object.names()? {
            let Ok(uid) = user.to_string().parse() else { continue };
            let directory = homes.object.child(tree, &user, true)?;
            for (name, _) in directory.names()? {
                let object = directory.child(tree, &name, true)?;
                let Some(label) = object.info.xattrs.label.clone() else { continue };
                let path = homes.path.join(user.as_path()).join(name.as_path());
                let home = Some(SurveyedHome { uid, gid: object.stat.gid(), label, name });
                self.add_root(tree, SurveyRoot { object, path, home }, usize::MAX);
            }
        }
        Ok(())
    }

    /// Adds an object and what lies under it, down to `depth` directories. Returns its index.
    pub fn add(&mut self, tree: &Tree, top: ResolvedPath, depth: usize) -> usize {
        self.add_root(tree, SurveyRoot { object: top.object, path: top.path, home: None }, depth)
    }

    fn add_root(&mut self, tree: &Tree, top: SurveyRoot, depth: usize) -> usize {
        let (first, root, is_home) = (self.entries.len(), self.roots.len() as u32, top.home.is_some());
        self.entries.push(SurveyEntry {
            info: top.object.info.clone(),
            parent: None,
            is_opaque: false,
            is_dotfile: false,
            root,
        });
        self.roots.push(top);
        let (mut cursor, mut waiting) = (Cursor::new(tree), vec![(first, depth)]);
        while let Some((index, depth)) = waiting.pop() {
            if self.entries[index].info.kind != Kind::Directory || depth == 0 {
                continue;
            }
            let start = self.entries.len();
            self.entries[index].is_opaque = self.list(&mut cursor, index, is_home).is_err();
            let is_directory = |&child: &usize| self.entries[child].info.kind == Kind::Directory;
            waiting.extend((start..self.entries.len()).rev().filter(is_directory).map(|child| (child, depth - 1)));
        }
        first
    }

    fn list(&mut self, cursor: &mut Cursor<'_>, index: usize, is_home: bool) -> sys::Result<()> {
        let (tree, SurveyEntry { root, is_dotfile, parent, .. }) = (cursor.tree, &self.entries[index]);
        let (root, is_dotfile, is_top) = (*root, *is_dotfile, parent.is_none());
        let directory = cursor.directory(self, index)?;
        if !is_top && directory.is_tree_root() && self.path(index) != tree.path {
            return Err(Errno::XDEV);
        }
        let mut listed = Ok(());
        for (name, is_plain) in directory.names()? {
            match directory.child(tree, &name, is_plain) {
                Ok(OpenObject { info, .. }) => {
                    let is_dotfile = is_dotfile || is_home && name.bytes().starts_with(b".");
                    self.entries.push(SurveyEntry { info, parent: Some(index), is_opaque: false, is_dotfile, root });
                }
                Err(Errno::NOENT) => {}
                Err(error) => listed = Err(error),
            }
        }
        listed
    }

    /// An entry and the directories above it, up to the one that was added.
    pub(super) fn ancestors(&self, index: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(index), |&index| self.entries[index].parent)
    }

    /// Whether `label` dominates an entry and each directory above it, so that a session there could know its name.
    pub(super) fn is_visible_at(&self, index: usize, label: &Label) -> bool {
        self.ancestors(index)
            .all(|above| self.entries[above].info.label.as_ref().is_some_and(|its| label.dominates(its)))
    }

    /// The names that lead to an entry from the one that was added.
    pub(super) fn names(&self, index: usize) -> Vec<&Text> {
        let mut names: Vec<_> = self.ancestors(index).map(|index| &self.entries[index].info.name).collect();
        names.pop();
        names.reverse();
        names
    }

    /// Absolute, and maybe longer than the kernel takes.
    pub fn path(&self, index: usize) -> PathBuf {
        let mut path = self.root_of(index).path.clone();
        path.extend(self.names(index).into_iter().map(Text::as_path));
        path
    }

    pub fn name(&self, tree: &Tree, index: usize) -> Text {
        tree.name_of(&self.path(index))
    }

    pub(super) fn object(&self, tree: &Tree, index: usize) -> ObjectRef {
        ObjectRef { path: self.name(tree, index), key: self.entries[index].info.key }
    }

    pub(super) fn home(&self, index: usize) -> Option<&SurveyedHome> {
        self.root_of(index).home.as_ref()
    }

    fn root_of(&self, index: usize) -> &SurveyRoot {
        &self.roots[self.entries[index].root as usize]
    }
}

/// Opens entries of a survey. It keeps the last few directories open, however deep they lie.
pub struct Cursor<'t> {
    pub(super) tree: &'t Tree,
    chain: VecDeque<(usize, OpenObject)>,
}

impl<'t> Cursor<'t> {
    const KEPT: usize = 64;

    pub fn new(tree: &'t Tree) -> Cursor<'t> {
        Cursor { tree, chain: VecDeque::new() }
    }

    /// The object that was surveyed, with the xattrs that it has now, or `ESTALE` if another inode has its name.
    pub(super) fn open(&mut self, survey: &Survey, index: usize) -> sys::Result<OpenObject> {
        let (tree, entry) = (self.tree, &survey.entries[index]);
        let Some(parent) = entry.parent else {
            return Ok(survey.root_of(index).object.clone().with_xattrs(tree));
        };
        Cursor::reopen(tree, self.directory(survey, parent)?, &entry.info)
    }

    fn reopen(tree: &Tree, directory: &OpenObject, info: &ObjectInfo) -> sys::Result<OpenObject> {
        let object = directory.child(tree, &info.name, matches!(info.kind, Kind::File | Kind::Directory))?;
        if object.info.file_id == info.file_id { Ok(object) } else { Err(Errno::STALE) }
    }

    fn directory(&mut self, survey: &Survey, index: usize) -> sys::Result<&OpenObject> {
        let mut missing = Vec::new();
        for above in survey.ancestors(index) {
            // A directory comes before its entries, so the chain's indices rise.
            while self.chain.back().is_some_and(|&(open, _)| open > above) {
                self.chain.pop_back();
            }
            if self.chain.back().is_some_and(|&(open, _)| open == above) {
                break;
            }
            missing.push(above);
        }
        for index in missing.into_iter().rev() {
            let object = match self.chain.back().filter(|_| survey.entries[index].parent.is_some()) {
                Some((_, directory)) => Cursor::reopen(self.tree, directory, &survey.entries[index].info)?,
                None => {
                    self.chain.clear();
                    survey.root_of(index).object.clone()
                }
            };
            self.chain.push_back((index, object));
            if self.chain.len() > Cursor::KEPT {
                self.chain.pop_front();
            }
        }
        self.chain.back().map(|(_, object)| object).ok_or(Errno::STALE)
    }
}
