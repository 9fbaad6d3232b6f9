//! The fds that the session inherits from its caller, such as standard input and output.
//!
//! They are the caller's choice, unless a label forbids them. They carry bytes, and never more access than the
//! fd itself has: a program can open one again through `/proc/self/fd`, and the supervisor does that open.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result, anyhow};
use rustc_hash::FxHashMap;
use rustix::fs::{FileType, OFlags};

use crate::policy::Rule;
use crate::supervisor::resolve::{Object, Resolver, Zone};
use crate::sys::stat::{FileId, Stat};
use crate::text::Text;
use crate::tree::Tree;
use crate::tree::xattrs::Xattrs;

/// What the inherited fds of one object allow, taken together.
#[derive(Clone, Copy, Default)]
pub struct Access {
    pub reads: bool,
    pub writes: bool,
    /// Whether any of its fds can write anywhere but at the end.
    overwrites: bool,
    /// Whether what is read from it counts as typed: it is a terminal, or the standard input in a personal tree.
    is_typed: bool,
    /// Whether it is the standard input in a site tree, and no terminal. What `scp` or a pipe brings in that way may be
    /// any file from another machine, so it is not taken for the user's own words.
    pub is_upload: bool,
    pub is_terminal: bool,
}

#[derive(Default)]
pub struct InheritedFds(FxHashMap<FileId, Access>);

impl Access {
    fn only_appends(&self) -> bool {
        self.writes && !self.overwrites
    }
}

impl InheritedFds {
    /// Whether this is a file that the caller opened as `>>` does, and that the session could not write otherwise.
    /// The session may add to it, but cannot change or remove what it already holds.
    pub fn is_append_only(&self, object: &Object) -> bool {
        self.is_unlabelled_inherited(object) && self.access(&object.stat).is_some_and(|access| access.only_appends())
    }

    /// If not, no syscall needs to be checked with [`InheritedFds::is_append_only`].
    pub fn has_append_only(&self) -> bool {
        self.0.values().any(Access::only_appends)
    }

    /// Registers an inherited fd, or says why the session must not start with it. An empty, unlabelled file in the tree
    /// that is open for writing gets the session's label.
    pub fn admit(&mut self, fd: BorrowedFd<'_>, is_input: bool, tree: &Tree, resolver: &Resolver) -> Result<()> {
        let flags = rustix::fs::fcntl_getfl(fd)?;
        // An `O_PATH` fd has the access mode 0, as `O_RDONLY` does, but the kernel checked no permission for it.
        let mode = Some(flags & OFlags::ACCMODE).filter(|_| !flags.contains(OFlags::PATH));
        let reads = matches!(mode, Some(OFlags::RDONLY | OFlags::RDWR));
        let writes = matches!(mode, Some(OFlags::WRONLY | OFlags::RDWR));
        let mut object = resolver.locate_inherited(fd.try_clone_to_owned()?)?;
        let (subject, name) = (&resolver.subject, Text::new(object.path()));
        let is_blank = object.stat.is_file() && object.stat.size() == 0 && object.xattrs.label.is_none();
        if writes && is_blank && object.zone() == Zone::Tree {
            label_blank(&object, tree, resolver).with_context(|| format!("cannot label {name}"))?;
            object = resolver.locate_inherited(fd.try_clone_to_owned()?)?;
        }
        check(&object, writes, resolver).map_err(|rule| {
            let how = if writes { "writing" } else { "reading" };
            let why = match (rule, &object.effective.label) {
                (Rule::ReadUp | Rule::WriteElsewhere, Some(label)) => format!("is at {}", tree.policy.describe(label)),
                (Rule::Sealed, _) => "is sealed for another user".to_owned(),
                (Rule::BrokenLabel, _) => "has a label that does not parse".to_owned(),
                (Rule::OtherTree, _) => "is in another tree".to_owned(),
                _ => "is closed to every session".to_owned(),
            };
            let session = tree.policy.describe(&subject.label);
            anyhow!("{name} is open for {how} and {why}, so a session at {session} cannot have it: close that descriptor, or use a new file")
        })?;
        let is_terminal = rustix::termios::isatty(fd);
        let access = self.0.entry(object.stat.file_id()).or_default();
        // A terminal may be reopened in either direction, whatever this fd's access mode.
        access.reads |= reads || is_terminal;
        access.writes |= writes || is_terminal;
        access.overwrites |= writes && (reads || !flags.contains(OFlags::APPEND) || !object.stat.is_file());
        access.is_terminal |= is_terminal;
        let is_piped = is_input && object.stat.kind() != FileType::CharacterDevice;
        access.is_typed |= is_terminal || is_piped && tree.site_group.is_none();
        access.is_upload |= is_piped && tree.site_group.is_some();
        Ok(())
    }

    pub fn access(&self, stat: &Stat) -> Option<Access> {
        self.0.get(&stat.file_id()).copied()
    }

    pub fn is_typed(&self, stat: &Stat) -> bool {
        self.access(stat).is_some_and(|access| access.is_typed)
    }

    pub fn is_upload(&self, stat: &Stat) -> bool {
        self.access(stat).is_some_and(|access| access.is_upload)
    }

    /// Whether the object was inherited and has no label, so that no label check applies to it.
    pub fn is_unlabelled_inherited(&self, object: &Object) -> bool {
        (object.effective.label.is_none() || object.zone() == Zone::Anonymous) && self.access(&object.stat).is_some()
    }
}

/// Gives an empty file the session's label, whatever is remembered under its name, if the session may see its directory.
fn label_blank(object: &Object, tree: &Tree, resolver: &Resolver) -> crate::sys::Result<()> {
    let (lock, subject) = (tree.lock()?, &resolver.subject);
    let entry = object.entry.as_ref().map(|_| resolver.parent_and_name(object)).transpose()?;
    let above = entry.as_ref().map_or(&object.effective, |(directory, _)| &directory.effective);
    if object.effective.closed.is_some() || above.enterable_by(subject).is_err() {
        return Ok(());
    }
    let xattrs = Xattrs { label: Some(subject.label.clone()), ..object.xattrs.clone() };
    lock.write_xattrs(object.location(), &object.xattrs, &xattrs)?;
    let Some((directory, name)) = &entry else { return Ok(()) };
    resolver.warnings.note_named(subject, &above.of_entry(Some(name), false, &Ok(xattrs.clone())), || object.path());
    lock.remember((directory.as_fd(), above), name, above.record_for(xattrs.label.as_ref(), xattrs.seal.as_ref()))
}

/// Applies the label rules to an inherited object.
fn check(object: &Object, writes: bool, resolver: &Resolver) -> Result<(), Rule> {
    let subject = &resolver.subject;
    // A file in the host's `/proc` is allowed. A directory there is not, since lookups could start from it.
    if object.effective.closed != Some(Rule::Process) || object.stat.is_directory() {
        object.effective.enterable_by(subject)?;
    }
    object.seal().into_iter().try_for_each(|seal| subject.may_open_sealed(seal))?;
    object.effective.label.iter().filter(|_| writes).try_for_each(|label| subject.may_write(label))
}

/// Replaces the supervisor's stdin and stdout with `/dev/null`, so that a pipe's other end sees the command close them.
pub fn release_standard_streams() -> rustix::io::Result<()> {
    let null = rustix::fs::open("/dev/null", OFlags::RDWR | OFlags::CLOEXEC, rustix::fs::Mode::empty())?;
    rustix::stdio::dup2_stdin(null.as_fd()).and_then(|()| rustix::stdio::dup2_stdout(null.as_fd()))
}
