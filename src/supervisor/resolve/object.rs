//! An object that a lookup has found, its effective label, and what the session may do with it.

use std::ops::Deref;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use super::directory::Directory;
use super::home::Layers;
use crate::label::Label;
use crate::policy::{Rule, Seal, Sharing, Subject};
use crate::supervisor::task::failure::{Checked, Failure};
use crate::sys::stat::Stat;
use crate::sys::{self, file};
use crate::tree::ObjectLabel;
use crate::tree::xattrs::{Location, Xattrs};

/// The part of the session's mount namespace that an object is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    Tree,
    /// The stored home, which holds this label's changes to the user's real one.
    Home,
    /// The session's own `/tmp`, `/var/tmp` and `/dev/shm`.
    Scratch,
    /// The session's own `/dev/pts`.
    Terminals,
    /// The session's own `/proc`.
    Proc,
    /// In no directory: a pipe, a socket, a memfd and the like.
    Anonymous,
    System,
    /// An open file whose directory cannot be found, so that what it inherits is unknown. The fd works
    /// as it is, but the file cannot be reopened, changed or executed through it.
    Unlocated,
}

impl Zone {
    /// Whether objects here outlive the session, and so need our xattrs.
    pub fn is_persistent(self) -> bool {
        matches!(self, Zone::Tree | Zone::Home)
    }

    /// Whether all that is here is the session's own, at its label.
    pub fn is_session_local(self) -> bool {
        matches!(self, Zone::Scratch | Zone::Terminals | Zone::Anonymous)
    }
}

/// All that the access checks need to know of an object: its label, and what the session's view adds.
#[derive(Clone, Debug)]
pub struct EffectiveLabel {
    pub zone: Zone,
    /// Its label and sharing. The unlabelled system has no label.
    pub(super) stored: ObjectLabel,
    /// Why no session may touch it, if so.
    pub closed: Option<Rule>,
    /// Whether it is the root of another tree, which can be seen but not entered.
    pub is_other_tree: bool,
    /// Whether it is in the user's real home. That is a part of the system, and a change goes to a copy.
    pub is_real_home: bool,
}

impl Deref for EffectiveLabel {
    type Target = ObjectLabel;

    fn deref(&self) -> &ObjectLabel {
        &self.stored
    }
}

impl EffectiveLabel {
    pub fn new(zone: Zone, label: Option<Label>) -> EffectiveLabel {
        let stored = ObjectLabel::new(label, Sharing::Shared);
        EffectiveLabel { zone, stored, closed: None, is_other_tree: false, is_real_home: false }
    }

    pub fn closed(rule: Rule) -> EffectiveLabel {
        EffectiveLabel { closed: Some(rule), ..EffectiveLabel::new(Zone::System, None) }
    }

    /// The effective label of an entry of this directory: see [`ObjectLabel::of_entry`]. The entry is
    /// closed if its xattrs could not be read, or if the directory is closed or is another tree.
    pub fn of_entry(&self, name: Option<&[u8]>, is_directory: bool, xattrs: &sys::Result<Xattrs>) -> EffectiveLabel {
        let closed = if self.is_other_tree { Some(Rule::OtherTree) } else { self.closed };
        let (stored, closed) = match xattrs {
            Ok(xattrs) => (self.stored.of_entry(name, is_directory, xattrs), closed),
            Err(_) => (self.stored.clone(), closed.or(Some(Rule::BrokenLabel))),
        };
        EffectiveLabel { zone: self.zone, stored, closed, is_other_tree: false, is_real_home: self.is_real_home }
    }

    pub fn readable_by(&self, subject: &Subject) -> Result<(), Rule> {
        self.closed.map_or(Ok(()), Err)?;
        self.label.as_ref().map_or(Ok(()), |label| subject.may_read(label))
    }

    /// Whether the session may look at what is in it.
    pub fn enterable_by(&self, subject: &Subject) -> Result<(), Rule> {
        self.readable_by(subject)?;
        if self.is_other_tree { Err(Rule::OtherTree) } else { Ok(()) }
    }

    /// The label that a change is checked against. Outside the tree, the home and the session's own
    /// file systems every change is refused, whatever the label.
    fn label_for_change(&self, subject: &Subject) -> Result<&Label, Rule> {
        self.enterable_by(subject)?;
        let label = self.label.as_ref().filter(|_| self.zone.is_persistent() || self.zone.is_session_local());
        label.ok_or(Rule::System).and_then(|it| if self.place.rules.is_readonly { Err(Rule::ReadOnly) } else { Ok(it) })
    }

    pub fn writable_by(&self, subject: &Subject) -> Result<(), Rule> {
        subject.may_write(self.label_for_change(subject)?)
    }

    pub fn entries_changeable_by(&self, subject: &Subject) -> Result<(), Rule> {
        subject.may_change_entries(self.label_for_change(subject)?, self.sharing)
    }
}

/// The supervisor's fd of an object.
#[derive(Clone)]
pub enum ObjectFd {
    Directory(Arc<Directory>),
    /// Just created or opened with the flags that the program asked for, and ready to be given to it.
    Opened(Arc<OwnedFd>),
    /// An `O_PATH` fd, or a copy of one of the program's.
    Other(Arc<OwnedFd>),
}

/// The directory in which an object was found, and its name there.
pub type ParentEntry = (Arc<Directory>, Box<[u8]>);

/// A file, directory or other inode that the supervisor holds open. The access check is made on this,
/// and the syscall on its fd. No name is looked up twice, so a rename in between (TOCTOU) changes nothing.
#[derive(Clone)]
pub struct Object {
    pub fd: ObjectFd,
    pub stat: Stat,
    pub xattrs: Xattrs,
    pub effective: EffectiveLabel,
    /// A directory has none.
    pub entry: Option<ParentEntry>,
    /// Of a directory in the home as the session sees it. The other fields are those of one of its layers.
    pub layers: Option<Arc<Layers>>,
    /// True if its ctime was old enough, before its xattrs were read, that any later change gives it another.
    pub has_stable_ctime: bool,
}

impl AsFd for ObjectFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            ObjectFd::Directory(directory) => directory.as_fd(),
            ObjectFd::Opened(fd) | ObjectFd::Other(fd) => fd.as_fd(),
        }
    }
}

impl AsFd for Object {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// An object that the session may change. Only [`Object::writable`] makes one.
#[derive(Clone, Copy)]
pub struct Writable<'a>(&'a Object);

impl Deref for Writable<'_> {
    type Target = Object;

    fn deref(&self) -> &Object {
        self.0
    }
}

impl AsFd for Writable<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Object {
    pub fn zone(&self) -> Zone {
        self.effective.zone
    }

    /// Its own seal, or else the one that is remembered under its name.
    pub fn seal(&self) -> Option<&Seal> {
        self.effective.seal_with(&self.xattrs)
    }

    pub(super) fn directory(&self) -> sys::Result<&Arc<Directory>> {
        if let ObjectFd::Directory(directory) = &self.fd { Ok(directory) } else { Err(sys::Errno::NOTDIR) }
    }

    /// The descriptor to hand over, if the lookup or the creation has already opened it.
    pub fn opened(&self) -> Option<Arc<OwnedFd>> {
        if let ObjectFd::Opened(fd) = &self.fd { Some(fd.clone()) } else { None }
    }

    pub fn location(&self) -> Location<'_> {
        let entry = self.entry.as_ref().map(|(directory, name)| (directory.as_fd(), &**name));
        Location { fd: self.as_fd(), stat: &self.stat, entry }
    }

    /// Its path in the session, for the journal and for messages. If the kernel cannot give the path, this
    /// is only its last name, so no access check may rest on it.
    pub fn path(&self) -> Vec<u8> {
        file::path_of_fd(self).unwrap_or_else(|_| {
            let name = self.entry.as_ref().map_or(&[][..], |(_, name)| name);
            ["…/".as_bytes(), name].concat()
        })
    }

    /// The path of an entry of this directory.
    pub fn path_of(&self, name: &[u8]) -> Vec<u8> {
        let path = self.path();
        [path.strip_suffix(b"/").unwrap_or(&path), name].join(&b'/')
    }

    pub fn refusal(&self, rule: Rule) -> Failure {
        Failure::refused(rule, self.path(), self.effective.label.clone())
    }

    fn check(&self, verdict: Result<(), Rule>) -> Checked<()> {
        verdict.map_err(|rule| self.refusal(rule))
    }

    /// Whether the session may see it and its metadata.
    pub fn visible(&self, subject: &Subject) -> Checked<()> {
        self.check(self.effective.readable_by(subject))
    }

    /// Whether the session may have what it holds: data, entries, attributes or a link's target.
    pub fn readable(&self, subject: &Subject) -> Checked<()> {
        self.check(self.effective.enterable_by(subject))?;
        self.check(self.seal().map_or(Ok(()), |seal| subject.may_open_sealed(seal)))
    }

    pub fn writable(&self, subject: &Subject) -> Checked<Writable<'_>> {
        self.readable(subject)?;
        self.check(self.effective.writable_by(subject)).map(|()| Writable(self))
    }

    pub fn entries_changeable(&self, subject: &Subject) -> Checked<()> {
        self.check(self.effective.entries_changeable_by(subject))
    }
}
