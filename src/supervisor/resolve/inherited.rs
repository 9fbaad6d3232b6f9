//! The descriptors that the caller hands in. They are the caller's choice, unless a label forbids them.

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

#[derive(Clone, Copy, Default)]
pub struct Access {
    pub reads: bool,
    pub writes: bool,
    /// Whether what is read from it counts as typed: it is the standard input, or a terminal.
    is_typed: bool,
    pub is_terminal: bool,
}

#[derive(Default)]
pub struct InheritedFds(FxHashMap<FileId, Access>);

impl InheritedFds {
    /// Takes note of a descriptor, or says why the session must not start with it.
    pub fn admit(&mut self, fd: BorrowedFd<'_>, is_input: bool, tree: &Tree, resolver: &Resolver) -> Result<()> {
        let mode = rustix::fs::fcntl_getfl(fd)? & OFlags::ACCMODE;
        let (reads, writes) = (mode != OFlags::WRONLY, mode != OFlags::RDONLY);
        let mut object = resolver.locate_inherited(fd.try_clone_to_owned()?)?;
        let (subject, name) = (&resolver.subject, Text::new(object.path()));
        let is_blank = object.stat.is_file() && object.stat.size() == 0 && object.xattrs.label.is_none();
        if writes && is_blank && object.zone() == Zone::Tree && object.effective.readable_by(subject).is_ok() {
            let xattrs = Xattrs { label: Some(subject.label.clone()), ..object.xattrs.clone() };
            tree.lock()?
                .write_xattrs(object.location(), &object.xattrs, &xattrs)
                .with_context(|| format!("cannot label {name}"))?;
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
        // A terminal is one thing, however it was opened.
        access.reads |= reads || is_terminal;
        access.writes |= writes || is_terminal;
        access.is_terminal |= is_terminal;
        access.is_typed |= is_terminal || is_input && object.stat.kind() != FileType::CharacterDevice;
        Ok(())
    }

    pub fn access(&self, stat: &Stat) -> Option<Access> {
        self.0.get(&stat.file_id()).copied()
    }

    pub fn is_typed(&self, stat: &Stat) -> bool {
        self.access(stat).is_some_and(|access| access.is_typed)
    }

    /// Whether it was handed in and has no label, so that no rule has a say.
    pub fn is_callers_choice(&self, object: &Object) -> bool {
        (object.effective.label.is_none() || object.zone() == Zone::Anonymous) && self.access(&object.stat).is_some()
    }
}

fn check(object: &Object, writes: bool, resolver: &Resolver) -> Result<(), Rule> {
    let subject = &resolver.subject;
    // One file of the host's /proc leads nowhere else.
    if object.effective.closed != Some(Rule::Process) || object.stat.is_directory() {
        object.effective.enterable_by(subject)?;
    }
    object.xattrs.seal.iter().try_for_each(|seal| subject.may_open_sealed(seal))?;
    object.effective.label.iter().filter(|_| writes).try_for_each(|label| subject.may_write(label))
}

/// Lets go of our own standard input and output, so that whoever is at their other end sees the command close them.
pub fn release_standard_streams() -> rustix::io::Result<()> {
    let null = rustix::fs::open("/dev/null", OFlags::RDWR | OFlags::CLOEXEC, rustix::fs::Mode::empty())?;
    rustix::stdio::dup2_stdin(null.as_fd()).and_then(|()| rustix::stdio::dup2_stdout(null.as_fd()))
}
