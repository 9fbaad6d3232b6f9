//! From a syscall's path and fd arguments to the objects that they name.

use std::ops::Deref;

use rustix::fs::{OFlags, ResolveFlags};

use super::home::KernelLookup;
use super::inherited::InheritedFds;
use super::{LastComponent, Lookup, Object, PathWalk, Resolver, StatResult};
use crate::policy::Subject;
use crate::supervisor::task::Tasks;
use crate::supervisor::task::call::{ObjectArg, RawCall};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::Errno;
use crate::sys::stat::Stat;
use crate::tree::Tree;

/// A syscall, with what it takes to look its arguments up as the calling thread would see them.
pub struct Call<'a> {
    raw: &'a RawCall,
    resolver: &'static Resolver,
    pub inherited: &'a InheritedFds,
    pub tasks: &'a Tasks,
}

impl Deref for Call<'_> {
    type Target = RawCall;

    fn deref(&self) -> &RawCall {
        self.raw
    }
}

impl<'a> Call<'a> {
    pub fn new(
        raw: &'a RawCall,
        resolver: &'static Resolver,
        inherited: &'a InheritedFds,
        tasks: &'a Tasks,
    ) -> Call<'a> {
        Call { raw, resolver, inherited, tasks }
    }

    pub fn resolver(&self) -> &'static Resolver {
        self.resolver
    }

    pub fn tree(&self) -> &'static Tree {
        self.resolver.tree
    }

    /// The session's user and label.
    pub fn subject(&self) -> &'static Subject {
        &self.resolver.subject
    }

    /// A path walk on the calling thread's behalf. `how` has the restrictions of `openat2`.
    pub fn walk(&self, how: ResolveFlags) -> PathWalk<'_> {
        let Call { resolver, tasks, .. } = self;
        PathWalk { resolver, tasks, caller: &self.task, how, creates: false, reads: None, kernel: None }
    }

    /// The object behind an fd or `AT_FDCWD`, whatever its label.
    pub fn fd_or_cwd(&self, number: i32) -> Checked<Object> {
        let object = match number {
            libc::AT_FDCWD => self.resolver().current_directory(&self.task)?,
            number => self.descriptor(number)?,
        };
        Ok(self.resolver().in_view(object)?)
    }

    pub fn descriptor(&self, number: i32) -> Checked<Object> {
        Ok(self.resolver().locate(self.task.descriptor(number)?)?)
    }

    pub fn find(&self, directory: i32, path: &[u8], follow: bool) -> Checked<Lookup> {
        self.walk(ResolveFlags::empty()).find(|| self.fd_or_cwd(directory), path, follow)
    }

    /// As [`Call::find`], for a path that the kernel will look up next. It makes the stubs that the kernel needs for that.
    /// Also returns whether the kernel will end in the real home all the same.
    pub fn find_for_kernel(&self, directory: i32, path: &[u8], follow: bool) -> Checked<(Object, bool)> {
        let kernel = KernelLookup::default();
        let walk = PathWalk { kernel: Some(&kernel), ..self.walk(ResolveFlags::empty()) };
        let object = walk.find(|| self.fd_or_cwd(directory), path, follow)?.existing()?;
        kernel.passes(&object);
        kernel.make_stubs(self.resolver)?;
        Ok((object, kernel.is_astray()))
    }

    pub fn find_stat(&self, directory: i32, path: &[u8], follow: bool) -> Checked<StatResult> {
        self.walk(ResolveFlags::empty()).find_stat(|| self.fd_or_cwd(directory), path, follow)
    }

    /// Copies a path from the program. None if it is empty and `AT_EMPTY_PATH` makes it mean the directory fd itself.
    fn path_unless_empty(&self, address: u64, flags: i32) -> Checked<Option<Vec<u8>>> {
        let may_be_empty = flags & libc::AT_EMPTY_PATH != 0;
        let path = if may_be_empty && address == 0 { Vec::new() } else { self.path(address)? };
        Ok(Some(path).filter(|path| !path.is_empty() || !may_be_empty))
    }

    /// An inherited fd without a label is the caller's choice. Any other object must be dominated.
    fn check_visible(&self, object: Object) -> Checked<Object> {
        if self.inherited.is_unlabelled_inherited(&object) { Ok(object) } else { self.resolver().check_visible(object) }
    }

    /// The object that an argument names. The lookup fails unless the session dominates it.
    pub fn object(&self, name: ObjectArg) -> Checked<Object> {
        match name {
            ObjectArg::Descriptor(number) => {
                let fd = self.task.descriptor(number)?;
                require(!rustix::fs::fcntl_getfl(&fd)?.contains(OFlags::PATH), Errno::BADF)?;
                self.check_visible(self.resolver().in_view(self.resolver().locate(fd)?)?)
            }
            ObjectArg::Path { directory, address, flags } => match self.path_unless_empty(address, flags)? {
                Some(path) => self.find(directory, &path, flags & libc::AT_SYMLINK_NOFOLLOW == 0)?.existing(),
                None => self.check_visible(self.fd_or_cwd(directory)?),
            },
        }
    }

    /// As [`Call::object`], when only the metadata is wanted, and as the program is to see it.
    pub fn stat(&self, name: ObjectArg) -> Checked<Stat> {
        let shown = |object: Object| self.resolver.shown_stat(object.stat, object.layers.as_deref());
        let ObjectArg::Path { directory, address, flags } = name else { return self.object(name).map(shown) };
        match self.path_unless_empty(address, flags)? {
            Some(path) => match self.find_stat(directory, &path, flags & libc::AT_SYMLINK_NOFOLLOW == 0)? {
                StatResult::File(stat) => Ok(self.resolver.shown_stat(stat, None)),
                StatResult::Object(object) => Ok(shown(object)),
            },
            None => self.check_visible(self.fd_or_cwd(directory)?).map(shown),
        }
    }

    /// The directory and the last name of the path that a call names.
    pub fn last(&self, name: ObjectArg) -> Checked<LastComponent> {
        let ObjectArg::Path { directory, address, .. } = name else { return Err(Errno::INVAL.into()) };
        self.walk(ResolveFlags::empty()).find_parent(|| self.fd_or_cwd(directory), &self.path(address)?)
    }
}
