//! The path walker for every syscall of a session. It resolves one component at a time from the fd of
//! the directory before, and follows symbolic links itself, so that each directory and link is checked
//! and no rename can swap one after its check. Errors follow path_resolution(7) and openat2(2).
//!
//! The officer's commands have a lookup of their own, and `officer/locate.rs` says why.

use std::os::fd::AsFd;

use rustix::fs::{Mode, OFlags, ResolveFlags};

use super::home::KernelLookup;
use super::{Object, ProcEntry, Resolver, Zone};
use crate::supervisor::task::failure::{Checked, require};
use crate::supervisor::task::{Task, Tasks};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};
use crate::tree::MAX_SYMLINKS;

pub struct PathWalk<'a> {
    pub resolver: &'a Resolver,
    pub tasks: &'a Tasks,
    pub caller: &'a Task,
    /// The restrictions of `openat2`.
    pub how: ResolveFlags,
    /// `O_CREAT`: a slash after the last name is an error, whatever is there.
    pub creates: bool,
    /// The flags of an `open` that only reads. A regular file at the path's end may come back open with them.
    pub reads: Option<OFlags>,
    /// Set if the kernel is going to look the same path up.
    pub kernel: Option<&'a KernelLookup>,
}

/// A path's last name, which has not been looked up.
pub struct LastComponent {
    pub directory: Object,
    /// `.`, `..`, a real name, or empty for the root.
    pub name: Vec<u8>,
    /// Whether a slash came after it.
    pub has_slash: bool,
}

impl LastComponent {
    pub fn is_real_name(&self) -> bool {
        !matches!(&self.name[..], b"" | b"." | b"..")
    }

    fn is_plain_name(&self) -> bool {
        self.is_real_name() && !self.has_slash
    }
}

#[expect(clippy::large_enum_variant, reason = "a box would cost each lookup an allocation")]
pub enum StatResult {
    File(Stat),
    Object(Object),
}

pub enum Lookup {
    Object(Object),
    Missing(LastComponent),
}

impl Lookup {
    pub fn existing(self) -> Checked<Object> {
        match self {
            Lookup::Object(object) => Ok(object),
            Lookup::Missing(_) => Err(Errno::NOENT.into()),
        }
    }
}

/// The state of one lookup, across the symbolic links that it follows.
struct WalkState {
    /// With `RESOLVE_IN_ROOT` or `RESOLVE_BENEATH`, the directory that the lookup must not leave.
    scope: Option<Object>,
    /// With a scope, the directories between it and here.
    ancestors: Vec<Stat>,
    links: usize,
    /// Above 0 while a link in the middle of the path is resolved. `creates` and `reads` do not apply then.
    depth: u32,
}

fn same(one: &Stat, other: &Stat) -> bool {
    (one.mount(), one.file_id()) == (other.mount(), other.file_id())
}

/// Whether Unix permissions let the user search a directory.
fn may_search(directory: &Object) -> sys::Result<()> {
    Stat::entry(directory.as_fd(), b".").map(drop)
}

impl PathWalk<'_> {
    /// Walks to the directory of a path's last name. `start` is where a relative path starts.
    pub fn find_parent(&self, start: impl FnOnce() -> Checked<Object>, path: &[u8]) -> Checked<LastComponent> {
        let (mut state, here) = self.begin(start, path)?;
        let last = self.resolve_parent(&mut state, here, path)?;
        if !last.name.is_empty() {
            may_search(&last.directory)?;
        }
        Ok(last)
    }

    /// Walks a whole path. `follow` says whether to follow a final symbolic link.
    pub fn find(&self, start: impl FnOnce() -> Checked<Object>, path: &[u8], follow: bool) -> Checked<Lookup> {
        let (mut state, here) = self.begin(start, path)?;
        let last = self.resolve_parent(&mut state, here, path)?;
        self.resolve_last(&mut state, last, follow)
    }

    /// As [`PathWalk::find`], when of a regular file only the metadata is wanted.
    pub fn find_stat(&self, start: impl FnOnce() -> Checked<Object>, path: &[u8], follow: bool) -> Checked<StatResult> {
        let (mut state, here) = self.begin(start, path)?;
        let last = self.resolve_parent(&mut state, here, path)?;
        match last.is_plain_name().then(|| self.resolver.stat_fast_path(&last.directory, &last.name)).flatten() {
            Some(stat) => Ok(StatResult::File(stat?)),
            None => self.resolve_last(&mut state, last, follow)?.existing().map(StatResult::Object),
        }
    }

    fn begin(&self, start: impl FnOnce() -> Checked<Object>, path: &[u8]) -> Checked<(WalkState, Object)> {
        require(!path.is_empty(), Errno::NOENT)?;
        let is_scoped = self.how.intersects(ResolveFlags::IN_ROOT | ResolveFlags::BENEATH);
        let is_absolute = path[0] == b'/';
        require(!(is_absolute && self.how.contains(ResolveFlags::BENEATH)), Errno::XDEV)?;
        let here = if is_absolute && !is_scoped { self.resolver.root()? } else { start()? };
        Ok((WalkState { scope: is_scoped.then(|| here.clone()), ancestors: Vec::new(), links: 0, depth: 0 }, here))
    }

    fn resolve_parent(&self, state: &mut WalkState, mut here: Object, path: &[u8]) -> Checked<LastComponent> {
        let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        let last = names.next_back().unwrap_or_default();
        state.depth += 1;
        for name in names {
            let next = self.step(state, &here, name)?;
            here = if next.stat.is_link() { self.follow(state, here, next)?.existing()? } else { next };
            require(here.stat.is_directory(), Errno::NOTDIR)?;
        }
        state.depth -= 1;
        require(here.stat.is_directory(), Errno::NOTDIR)?;
        Ok(LastComponent { directory: here, name: last.to_vec(), has_slash: path.ends_with(b"/") })
    }

    /// Looks the last name of a path or of a link's target up, and follows it if it is a link that is to be followed.
    fn resolve_last(&self, state: &mut WalkState, last: LastComponent, follow: bool) -> Checked<Lookup> {
        if self.creates && state.depth == 0 && last.has_slash && last.is_real_name() {
            return Err(may_search(&last.directory).err().unwrap_or(Errno::ISDIR).into());
        }
        let reads = self.reads.filter(|_| state.depth == 0 && last.is_plain_name());
        let opened = reads.and_then(|flags| self.resolver.open_fast_path(&last.directory, &last.name, flags));
        let mut object = match opened.unwrap_or_else(|| self.step(state, &last.directory, &last.name)) {
            Err(failure) if failure.is(Errno::NOENT) => return Ok(Lookup::Missing(last)),
            Err(failure) if self.creates && state.depth == 0 => return Err(failure.of_new_name()),
            object => object?,
        };
        let has_slash = last.has_slash;
        if object.stat.is_link() && (follow || has_slash) {
            object = match self.follow(state, last.directory, object)? {
                Lookup::Object(object) => object,
                Lookup::Missing(last) => {
                    return Ok(Lookup::Missing(LastComponent { has_slash: has_slash || last.has_slash, ..last }));
                }
            };
        }
        require(!has_slash || object.stat.is_directory(), Errno::NOTDIR)?;
        Ok(Lookup::Object(object))
    }

    fn step(&self, state: &mut WalkState, here: &Object, name: &[u8]) -> Checked<Object> {
        self.kernel.inspect(|kernel| kernel.passes(here));
        let next = match name {
            b"" => return self.resolver.check_visible(here.clone()),
            b"." | b".." => {
                may_search(here)?;
                self.resolver.check_visible(if name == b"." { here.clone() } else { self.up(state, here)? })?
            }
            _ => {
                let child = self.resolver.child(here, name)?;
                self.kernel.inspect(|kernel| kernel.finds(self.resolver, here, name, &child));
                if state.scope.is_some() && child.stat.is_directory() {
                    state.ancestors.push(here.stat);
                }
                child
            }
        };
        self.check_xdev(here, next)
    }

    fn check_xdev(&self, from: &Object, to: Object) -> Checked<Object> {
        let mount_of = |object| self.resolver.home.mount_of(object);
        require(!self.how.contains(ResolveFlags::NO_XDEV) || mount_of(from) == mount_of(&to), Errno::XDEV)?;
        Ok(to)
    }

    fn up(&self, state: &mut WalkState, here: &Object) -> Checked<Object> {
        let expected = state.ancestors.pop();
        if state.scope.is_some() && expected.is_none() {
            require(self.how.contains(ResolveFlags::IN_ROOT), Errno::XDEV)?;
            return Ok(here.clone());
        }
        let parent = self.resolver.parent(here)?;
        // A rename may have moved this directory out of the scope. The kernel gives `EAGAIN` for that too.
        require(expected.is_none_or(|expected| same(&expected, &parent.stat)), Errno::AGAIN)?;
        Ok(parent)
    }

    fn follow(&self, state: &mut WalkState, directory: Object, link: Object) -> Checked<Lookup> {
        state.links += 1;
        require(state.links <= MAX_SYMLINKS && !self.how.contains(ResolveFlags::NO_SYMLINKS), Errno::LOOP)?;
        require(!sys::sticky::forbids_following(&directory.stat, &link.stat), Errno::ACCESS)?;
        link.readable(&self.resolver.subject)?;
        if let Some(entry) = ProcEntry::of(&link, self.tasks)? {
            entry.readable(&link, self.caller)?;
            return self.follow_magic_link(state, &directory, &link).map(Lookup::Object);
        }
        let target = self.target(&link)?;
        require(!target.is_empty(), Errno::NOENT)?;
        let mut here = directory;
        if target[0] == b'/' {
            require(!self.how.contains(ResolveFlags::BENEATH), Errno::XDEV)?;
            here = self.check_xdev(&here, state.scope.clone().map_or_else(|| self.resolver.root(), Ok)?)?;
            state.ancestors.clear();
        }
        let last = self.resolve_parent(state, here, &target)?;
        self.resolve_last(state, last, true)
    }

    /// Follows a magic link, such as `/proc/PID/fd/N`, which leads straight to an inode with no path to
    /// walk. It can reopen a file with another mode, so it is checked as a new access.
    fn follow_magic_link(&self, state: &WalkState, directory: &Object, link: &Object) -> Checked<Object> {
        require(!self.how.contains(ResolveFlags::NO_MAGICLINKS), Errno::LOOP)?;
        require(state.scope.is_none(), Errno::XDEV)?;
        self.check_xdev(directory, self.magic_link_target(link)?)
    }

    /// The object that a magic link leads to, if the session may see it.
    pub fn magic_link_target(&self, link: &Object) -> Checked<Object> {
        let (directory, name) = link.entry.as_ref().ok_or(Errno::NOENT)?;
        let fd = rustix::fs::openat(directory, &name[..], OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        self.resolver.check_visible(self.resolver.in_view(self.resolver.locate_uncached(fd)?)?)
    }

    /// A link's target as the caller would read it.
    pub fn target(&self, link: &Object) -> Checked<Vec<u8>> {
        let target = file::read_link(link);
        if link.zone() != Zone::Proc || target != Err(Errno::NOENT) {
            return Ok(target?);
        }
        // The supervisor has no pid in the session's namespace, so for it these two links give `ENOENT`.
        let (process, thread) = self.caller.ns_ids()?;
        match &link.path()[..] {
            b"/proc/self" => Ok(process.to_string().into_bytes()),
            b"/proc/thread-self" => Ok(format!("{process}/task/{thread}").into_bytes()),
            _ => Err(Errno::NOENT.into()),
        }
    }
}
