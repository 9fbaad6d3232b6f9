//! The session's mounts: the host read-only, with the tree, the home and its own scratch space, devices and processes.

use std::ffi::{CStr, OsStr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use libc::{MOUNT_ATTR_NODEV, MOUNT_ATTR_NOSUID, MOUNT_ATTR_RDONLY};
use rustix::fs::{CWD, FileType, Mode, OFlags, ResolveFlags};
use rustix::mount::{MountFlags, MoveMountFlags, OpenTreeFlags, mount, move_mount, open_tree};

use super::home::HomeMounts;
use crate::supervisor::resolve::Zone;
use crate::supervisor::resolve::devices;
use crate::sys::launch::restrict_mount;
use crate::sys::stat::Stat;
use crate::sys::{self, file};
use crate::text::Text;
use crate::tree::stored_home::REAL_HOME_IN_SESSION;
use crate::tree::{HOME_IN_SESSION, SCRATCH, STATE, Tree};

const NO_SUID_NO_DEV: u64 = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV;
const LINKS: [(&str, &str); 5] = [
    ("pts/ptmx", "/dev/ptmx"),
    ("/proc/self/fd", "/dev/fd"),
    ("/proc/self/fd/0", "/dev/stdin"),
    ("/proc/self/fd/1", "/dev/stdout"),
    ("/proc/self/fd/2", "/dev/stderr"),
];

/// Something on the host that is to be bind-mounted into the session.
///
/// Process 1 has to look the path up again, because `open_tree` takes no fd from another mount namespace, and it
/// does so with every capability. A user who controls a part of the path could swap in a symbolic link in between
/// (TOCTOU). So the fd says which object was meant, and the start fails if the path leads to another.
pub struct BindSource {
    /// Absolute, and without symbolic links.
    pub path: PathBuf,
    fd: OwnedFd,
}

impl AsFd for BindSource {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl BindSource {
    pub fn open(path: &Path) -> sys::Result<BindSource> {
        BindSource::of(rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
    }

    pub fn of(fd: impl AsFd) -> sys::Result<BindSource> {
        let path = OsStr::from_bytes(&file::path_of_fd(&fd)?).into();
        Ok(BindSource { path, fd: rustix::io::fcntl_dupfd_cloexec(fd, 0)? })
    }

    fn clone_mount(&self, attributes: u64) -> Result<OwnedFd> {
        let detached = clone_mount(&self.path, attributes)?;
        let is_same = Stat::of(&detached)?.file_id() == Stat::of(&self.fd)?.file_id();
        ensure!(is_same, "{} was moved while the session started: try again", Text::of(&self.path));
        Ok(detached)
    }
}

pub struct Mounts {
    pub tree: BindSource,
    /// The directories that count as a part of the tree. None holds the tree, the home or another of them.
    pub added: Vec<BindSource>,
    /// Where the command starts.
    pub directory: PathBuf,
    pub home: HomeMounts,
    /// The directories that get a new tmpfs.
    scratch: Vec<&'static str>,
    /// The directory of the host's `gpg-agent` sockets, and its owner. gpg finds it by the uid alone, and would look
    /// nowhere else for an agent or start one, so the session has a tmpfs there too.
    agent_sockets: Option<(PathBuf, u32)>,
    /// Our own programs, where such a tmpfs would cover them.
    uncovered: Vec<BindSource>,
    terminal: Option<BindSource>,
}

impl Mounts {
    /// Chooses the mounts and opens their sources, before the namespaces exist.
    pub fn plan(
        tree: &Tree,
        added: &[PathBuf],
        uid: u32,
        home: HomeMounts,
        terminal: Option<&OwnedFd>,
    ) -> Result<Mounts> {
        // A scratch path that is no directory, or cannot be examined, gets no tmpfs, and stays read-only.
        let is_directory =
            |path: &&str| *path == "/dev/shm" || Path::new(path).symlink_metadata().is_ok_and(|it| it.is_dir());
        let scratch: Vec<_> = SCRATCH.into_iter().filter(is_directory).collect();
        let is_under_tmpfs = |path: &Path| scratch.iter().any(|top| path.starts_with(top) && path != Path::new(top));
        let is_special = ["/dev", "/proc"].iter().any(|top| tree.path.starts_with(top)) && !is_under_tmpfs(&tree.path);
        ensure!(
            !is_special && !SCRATCH.iter().any(|top| Path::new(top).starts_with(&tree.path)),
            "the tree {} overlaps /tmp, /var/tmp, /dev or /proc, which each session has to itself: use a directory of its own",
            Text::of(&tree.path)
        );
        // A program of ours that cannot be found or opened is only missing from the session.
        let own = std::env::current_exe().unwrap_or_default();
        let programs = ["mls", "mls-run", "odef"].map(|name| own.with_file_name(name));
        let programs = programs.iter().filter(|path| is_under_tmpfs(path)).flat_map(|path| BindSource::open(path));
        let uncovered =
            programs.filter(|it| !it.path.starts_with(&tree.path) && !it.path.starts_with(&home.path)).collect();
        let directory = std::env::current_dir().context("cannot tell the current directory")?;
        let mut points: Vec<&Path> = added.iter().chain([&tree.path]).map(PathBuf::as_path).collect();
        if !points.iter().any(|top| directory.starts_with(top)) {
            points.push(&directory);
        }
        home.make_directories(tree, &points)?;
        // Each path has been checked as it is, so it must not have come to lead elsewhere.
        let open = |path: &PathBuf| {
            let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
            let fd = rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS);
            let source = fd.and_then(BindSource::of).with_context(|| format!("cannot add {}", Text::of(path)))?;
            ensure!(source.path == *path, "{} was moved while the session started: try again", Text::of(path));
            Ok(source)
        };
        let added = added.iter().map(open).collect::<Result<_>>()?;
        let agent_sockets = PathBuf::from(format!("/run/user/{uid}/gnupg"));
        let has_agent = agent_sockets.is_dir() && !tree.path.starts_with(&agent_sockets);
        Ok(Mounts {
            agent_sockets: has_agent.then_some((agent_sockets, uid)),
            tree: BindSource::of(&tree.root)?,
            added,
            directory,
            home,
            scratch,
            uncovered,
            terminal: terminal.map(BindSource::of).transpose()?,
        })
    }

    /// Runs in process 1, in its new mount namespace.
    pub fn build(&self) -> Result<()> {
        rustix::process::umask(Mode::from_raw_mode(0o022));
        let mut binds = Vec::new();
        for name in devices::HOST_DEVICES {
            let path = Path::new("/dev").join(name);
            binds.push((clone_mount(&path, MOUNT_ATTR_NOSUID | MOUNT_ATTR_RDONLY)?, path));
        }
        if let Some(terminal) = &self.terminal {
            let path = super::terminal::IN_SESSION.into();
            binds.push((terminal.clone_mount(MOUNT_ATTR_NOSUID | MOUNT_ATTR_RDONLY)?, path));
        }
        for source in &self.uncovered {
            binds.push((source.clone_mount(NO_SUID_NO_DEV | MOUNT_ATTR_RDONLY)?, source.path.clone()));
        }
        if let Some(real) = &self.home.real {
            binds.push((real.clone_mount(NO_SUID_NO_DEV | MOUNT_ATTR_RDONLY)?, REAL_HOME_IN_SESSION.into()));
        }
        binds.push((self.home.stored.clone_mount(NO_SUID_NO_DEV)?, self.home.path.clone()));
        for source in self.added.iter().chain([&self.tree]) {
            binds.push((source.clone_mount(NO_SUID_NO_DEV)?, source.path.clone()));
        }
        restrict_mount(CWD, c"/", NO_SUID_NO_DEV | MOUNT_ATTR_RDONLY, true)
            .context("cannot make the system read-only")?;

        mount_new("tmpfs", "/dev".as_ref(), MountFlags::NODEV, c"mode=755")?;
        mount_new("devpts", "/dev/pts".as_ref(), MountFlags::NOEXEC, c"newinstance,ptmxmode=666,mode=620")?;
        mount_new("mqueue", "/dev/mqueue".as_ref(), MountFlags::NODEV | MountFlags::NOEXEC, c"")?;
        LINKS.into_iter().try_for_each(|(target, link)| rustix::fs::symlink(target, link))?;
        self.scratch.iter().try_for_each(|path| mount_new("tmpfs", path.as_ref(), MountFlags::NODEV, c"mode=1777"))?;
        if let Some((path, uid)) = &self.agent_sockets {
            mount_new("tmpfs", path, MountFlags::NODEV, &std::ffi::CString::new(format!("mode=700,uid={uid}"))?)?;
        }
        for (detached, path) in binds {
            attach(&detached, &path).with_context(|| format!("cannot mount {}", Text::of(&path)))?;
        }
        // The resolver refuses this name. The kernel's own lookups, for exec, find nothing under it.
        let state = self.tree.path.join(STATE);
        mount_new("tmpfs", &state, MountFlags::RDONLY, c"mode=0")?;
        if let (Some(_), Ok(rest)) = (&self.home.real, state.strip_prefix(&self.home.path)) {
            let in_real_home = Path::new(REAL_HOME_IN_SESSION).join(rest);
            attach(&clone_mount(&state, MOUNT_ATTR_RDONLY)?, &in_real_home).context("cannot cover .mls in the home")?;
        }
        if self.home.path != Path::new(HOME_IN_SESSION) {
            Path::new(HOME_IN_SESSION).parent().into_iter().try_for_each(std::fs::create_dir_all)?;
            rustix::fs::symlink(&self.home.path, HOME_IN_SESSION)?;
        }
        mount_new("proc", "/proc".as_ref(), MountFlags::NODEV | MountFlags::NOEXEC, c"")?;
        restrict_mount(CWD, c"/dev", MOUNT_ATTR_RDONLY, false)?;

        rustix::process::chdir(&self.directory).with_context(|| format!("cannot enter {}", Text::of(&self.directory)))
    }

    /// An `O_PATH` fd of each directory at which a [`Zone`] begins. `root` is the session's root directory.
    pub fn anchors(&self, root: &OwnedFd) -> sys::Result<Vec<(OwnedFd, Zone)>> {
        let fixed = [("/proc", Zone::Proc), ("/dev/pts", Zone::Terminals)];
        let inside = fixed.into_iter().chain(self.scratch.iter().map(|path| (*path, Zone::Scratch)));
        let inside = [(&*self.tree.path, Zone::Tree), (&self.home.path, Zone::Home)]
            .into_iter()
            .chain(inside.map(|(path, zone)| (Path::new(path), zone)));
        let open = |path| {
            rustix::fs::openat2(root, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::IN_ROOT)
        };
        let mut anchors = Vec::new();
        if let Some(real) = &self.home.real {
            anchors.push((rustix::io::fcntl_dupfd_cloexec(real, 0)?, Zone::System));
        }
        // These are the host's fds, from which the labels above them can be found.
        for source in &self.added {
            anchors.push((rustix::io::fcntl_dupfd_cloexec(source, 0)?, Zone::Tree));
        }
        for (path, zone) in inside {
            anchors.push((open(path)?, zone));
        }
        if let Some((path, _)) = &self.agent_sockets {
            anchors.push((open(path)?, Zone::Scratch));
        }
        Ok(anchors)
    }
}

/// A detached, recursive bind mount of `path`, with these `MOUNT_ATTR_*` flags.
fn clone_mount(path: &Path, attributes: u64) -> Result<OwnedFd> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC | OpenTreeFlags::AT_RECURSIVE;
    let detached = open_tree(CWD, path, flags)
        .and_then(|detached| restrict_mount(detached.as_fd(), c"", attributes, true).map(|()| detached));
    detached.with_context(|| format!("cannot bring {} into the session", Text::of(path)))
}

/// Mounts at `path`, and makes what is missing of it. No symbolic link is followed, since the user or another session
/// may control a part of the path, and we have every capability.
fn attach(detached: &OwnedFd, path: &Path) -> sys::Result<()> {
    let (mut point, mut names) = (file::open_path(CWD, b"/")?, path.iter().skip(1).map(OsStrExt::as_bytes).peekable());
    while let Some(name) = names.next() {
        if Stat::entry(point.as_fd(), name).err() == Some(sys::Errno::NOENT) {
            match names.peek().is_some() || Stat::of(detached)?.is_directory() {
                true => rustix::fs::mkdirat(&point, name, Mode::from_raw_mode(0o755))?,
                false => rustix::fs::mknodat(&point, name, FileType::RegularFile, Mode::from_raw_mode(0o644), 0)?,
            }
        }
        point = file::open_path(&point, name)?;
    }
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    move_mount(detached, c"", point, c"", flags)
}

fn mount_new(kind: &str, path: &Path, flags: MountFlags, options: &CStr) -> Result<()> {
    std::fs::create_dir_all(path)
        .and_then(|()| Ok(mount(kind, path, kind, flags | MountFlags::NOSUID, options)?))
        .with_context(|| format!("cannot mount a {kind} on {}", Text::of(path)))
}
