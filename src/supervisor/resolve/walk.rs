//! The one path walker. It takes a name at a time, holds each directory open, and follows links itself.

use std::cell::RefCell;
use std::os::fd::AsFd;

use rustix::fs::{Mode, OFlags, ResolveFlags};

use super::{Object, ProcEntry, Resolver, Zone};
use crate::supervisor::syscalls::home::Home;
use crate::supervisor::task::failure::{Checked, require};
use crate::supervisor::task::{Task, Tasks};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};

/// The kernel's limit on the links in one lookup.
const MOST_LINKS: u32 = 40;

pub struct Walk<'a> {
    pub resolver: &'a Resolver,
    pub tasks: &'a Tasks,
    pub home: &'a Home,
    pub caller: &'a Task,
    /// The restrictions of `openat2`.
    pub how: ResolveFlags,
    /// `O_CREAT`: a slash after the last name is an error, whatever is there.
    pub creates: bool,
    /// The flags of an `open` that only reads. A regular file at the path's end may come back open with them.
    pub reads: Option<OFlags>,
    /// Gets the first link into the user's real home that is followed.
    pub borrowed: &'a RefCell<Option<Object>>,
}

/// A path's last name, which has not been looked up.
pub struct Last {
    pub directory: Object,
    /// `.`, `..`, a real name, or empty for the root.
    pub name: Vec<u8>,
    /// Whether a slash came after it.
    pub has_slash: bool,
}

impl Last {
    pub fn is_real_name(&self) -> bool {
        !matches!(&self.name[..], b"" | b"." | b"..")
    }

    fn is_plain_name(&self) -> bool {
        self.is_real_name() && !self.has_slash
    }
}

pub enum StatResult {
    File(Stat),
    Object(Object),
}

pub enum Found {
    Object(Object),
    Missing(Last),
}

impl Found {
    pub fn existing(self) -> Checked<Object> {
        match self {
            Found::Object(object) => Ok(object),
            Found::Missing(_) => Err(Errno::NOENT.into()),
        }
    }
}

/// How far a walk has come.
struct Progress {
    /// Where `/` leads, if not to the session's root.
    scope: Option<Object>,
    /// With a scope, the directories between it and here.
    trail: Vec<Stat>,
    links: u32,
    /// How many lookups that must end at a directory are under way.
    depth: u32,
}

fn same(one: &Stat, other: &Stat) -> bool {
    (one.mount(), one.file_id()) == (other.mount(), other.file_id())
}

/// Whether Unix permissions let the user search a directory.
fn may_search(directory: &Object) -> sys::Result<()> {
    Stat::entry(directory.as_fd(), b".").map(drop)
}

impl Walk<'_> {
    /// Walks to the directory of a path's last name. `start` is where a relative path starts.
    pub fn to_last(&self, start: impl FnOnce() -> Checked<Object>, path: &[u8]) -> Checked<Last> {
        let (mut progress, here) = self.begin(start, path)?;
        let last = self.descend(&mut progress, here, path)?;
        if !last.name.is_empty() {
            may_search(&last.directory)?;
        }
        Ok(last)
    }

    /// Walks a whole path. `follow` is about a link at its end.
    pub fn find(&self, start: impl FnOnce() -> Checked<Object>, path: &[u8], follow: bool) -> Checked<Found> {
        let (mut progress, here) = self.begin(start, path)?;
        let last = self.descend(&mut progress, here, path)?;
        self.arrive(&mut progress, last, follow)
    }

    /// As [`Walk::find`], when of a regular file only the metadata is wanted.
    pub fn find_stat(&self, start: impl FnOnce() -> Checked<Object>, path: &[u8], follow: bool) -> Checked<StatResult> {
        let (mut progress, here) = self.begin(start, path)?;
        let last = self.descend(&mut progress, here, path)?;
        match last.is_plain_name().then(|| self.resolver.stat_fast_path(&last.directory, &last.name)).flatten() {
            Some(stat) => Ok(StatResult::File(stat?)),
            None => self.arrive(&mut progress, last, follow)?.existing().map(StatResult::Object),
        }
    }

    fn begin(&self, start: impl FnOnce() -> Checked<Object>, path: &[u8]) -> Checked<(Progress, Object)> {
        require(!path.is_empty(), Errno::NOENT)?;
        let is_scoped = self.how.intersects(ResolveFlags::IN_ROOT | ResolveFlags::BENEATH);
        let is_absolute = path[0] == b'/';
        require(!(is_absolute && self.how.contains(ResolveFlags::BENEATH)), Errno::XDEV)?;
        let here = if is_absolute && !is_scoped { self.resolver.root()? } else { start()? };
        Ok((Progress { scope: is_scoped.then(|| here.clone()), trail: Vec::new(), links: 0, depth: 0 }, here))
    }

    fn descend(&self, progress: &mut Progress, mut here: Object, path: &[u8]) -> Checked<Last> {
        let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        let last = names.next_back().unwrap_or_default();
        progress.depth += 1;
        for name in names {
            let next = self.step(progress, &here, name)?;
            here = if next.stat.is_link() { self.follow(progress, here, next)?.existing()? } else { next };
            require(here.stat.is_directory(), Errno::NOTDIR)?;
        }
        progress.depth -= 1;
        require(here.stat.is_directory(), Errno::NOTDIR)?;
        Ok(Last { directory: here, name: last.to_vec(), has_slash: path.ends_with(b"/") })
    }

    /// Looks the last name of a path or of a link's target up, and follows it if it is a link that is to be followed.
    fn arrive(&self, progress: &mut Progress, last: Last, follow: bool) -> Checked<Found> {
        if self.creates && progress.depth == 0 && last.has_slash && last.is_real_name() {
            return Err(may_search(&last.directory).err().unwrap_or(Errno::ISDIR).into());
        }
        let reads = self.reads.filter(|_| progress.depth == 0 && last.is_plain_name());
        let opened = reads.and_then(|flags| self.resolver.open_fast_path(&last.directory, &last.name, flags));
        let mut object = match opened.unwrap_or_else(|| self.step(progress, &last.directory, &last.name)) {
            Err(failure) if failure.is(Errno::NOENT) => return Ok(Found::Missing(last)),
            object => object?,
        };
        let has_slash = last.has_slash;
        if object.stat.is_link() && (follow || has_slash || self.home.lends_file(&object)) {
            object = match self.follow(progress, last.directory, object)? {
                Found::Object(object) => object,
                Found::Missing(last) => {
                    return Ok(Found::Missing(Last { has_slash: has_slash || last.has_slash, ..last }));
                }
            };
        }
        require(!has_slash || object.stat.is_directory(), Errno::NOTDIR)?;
        Ok(Found::Object(object))
    }

    fn step(&self, progress: &mut Progress, here: &Object, name: &[u8]) -> Checked<Object> {
        let next = match name {
            b"" => return self.resolver.admit(here.clone()),
            b"." | b".." => {
                may_search(here)?;
                self.resolver.admit(if name == b"." { here.clone() } else { self.up(progress, here)? })?
            }
            _ => {
                let child = self.resolver.child(here, name)?;
                if progress.scope.is_some() && child.stat.is_directory() {
                    progress.trail.push(here.stat);
                }
                child
            }
        };
        self.crossing(here, next)
    }

    fn crossing(&self, from: &Object, to: Object) -> Checked<Object> {
        require(!self.how.contains(ResolveFlags::NO_XDEV) || from.stat.mount() == to.stat.mount(), Errno::XDEV)?;
        Ok(to)
    }

    fn up(&self, progress: &mut Progress, here: &Object) -> Checked<Object> {
        let expected = progress.trail.pop();
        if progress.scope.is_some() && expected.is_none() {
            require(self.how.contains(ResolveFlags::IN_ROOT), Errno::XDEV)?;
            return Ok(here.clone());
        }
        let parent = self.resolver.parent(here)?;
        // If not, a rename has taken us out of the scope.
        require(expected.is_none_or(|expected| same(&expected, &parent.stat)), Errno::AGAIN)?;
        Ok(parent)
    }

    fn follow(&self, progress: &mut Progress, directory: Object, link: Object) -> Checked<Found> {
        progress.links += 1;
        require(progress.links <= MOST_LINKS && !self.how.contains(ResolveFlags::NO_SYMLINKS), Errno::LOOP)?;
        require(!sys::sticky::forbids_following(&directory.stat, &link.stat), Errno::ACCESS)?;
        link.readable(&self.resolver.subject)?;
        if let Some(entry) = ProcEntry::of(&link, self.tasks)? {
            entry.readable(&link, self.caller)?;
            return self.jump(progress, &directory, &link).map(Found::Object);
        }
        let target = self.target(&link)?;
        require(!target.is_empty(), Errno::NOENT)?;
        let mut here = directory;
        if target[0] == b'/' {
            require(!self.how.contains(ResolveFlags::BENEATH), Errno::XDEV)?;
            here = self.crossing(&here, progress.scope.clone().map_or_else(|| self.resolver.root(), Ok)?)?;
            progress.trail.clear();
        }
        if self.home.lends(&link, &target) {
            self.borrowed.borrow_mut().get_or_insert(link);
        }
        let last = self.descend(progress, here, &target)?;
        self.arrive(progress, last, true)
    }

    /// Follows one of `/proc`'s links that lead straight to an object. That is a new access, checked as one.
    fn jump(&self, progress: &Progress, directory: &Object, link: &Object) -> Checked<Object> {
        require(!self.how.contains(ResolveFlags::NO_MAGICLINKS), Errno::LOOP)?;
        require(progress.scope.is_none(), Errno::XDEV)?;
        self.crossing(directory, self.behind(link)?)
    }

    /// The object that such a link leads to, if the session may see it.
    pub fn behind(&self, link: &Object) -> Checked<Object> {
        let (directory, name) = link.entry.as_ref().ok_or(Errno::NOENT)?;
        let handle = rustix::fs::openat(directory, &name[..], OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        self.resolver.admit(self.resolver.locate_afresh(handle)?)
    }

    /// A link's target as the caller would read it.
    pub fn target(&self, link: &Object) -> Checked<Vec<u8>> {
        let target = file::read_link(link);
        if link.zone() != Zone::Proc || target != Err(Errno::NOENT) {
            return Ok(target?);
        }
        // We have no id in the session, so these two tell us nothing.
        let (process, thread) = self.caller.inner_ids()?;
        match &link.path()[..] {
            b"/proc/self" => Ok(process.to_string().into_bytes()),
            b"/proc/thread-self" => Ok(format!("{process}/task/{thread}").into_bytes()),
            _ => Err(Errno::NOENT.into()),
        }
    }
}
