//! The session's mounts: the host read-only, with the tree, the home and its own scratch space, devices and processes.

use std::ffi::{CStr, OsStr};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use libc::{MOUNT_ATTR_NODEV, MOUNT_ATTR_NOSUID, MOUNT_ATTR_RDONLY};
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use rustix::mount::{MountFlags, MoveMountFlags, OpenTreeFlags, mount, move_mount, open_tree};

use crate::supervisor::resolve::Zone;
use crate::supervisor::resolve::devices;
use crate::sys::launch::restrict_mount;
use crate::sys::stat::{FileId, Stat};
use crate::sys::{self, file};
use crate::text::Text;
use crate::tree::{HOME_IN_SESSION, SCRATCH, STATE, Tree};

const INERT: u64 = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV;
const LINKS: [(&str, &str); 5] = [
    ("pts/ptmx", "/dev/ptmx"),
    ("/proc/self/fd", "/dev/fd"),
    ("/proc/self/fd/0", "/dev/stdin"),
    ("/proc/self/fd/1", "/dev/stdout"),
    ("/proc/self/fd/2", "/dev/stderr"),
];

pub struct World {
    pub tree: PathBuf,
    /// Where the command starts.
    pub directory: PathBuf,
    /// The per-label home, on the host.
    home: PathBuf,
    /// What those two paths must lead to.
    identities: [FileId; 2],
    scratch: Vec<&'static str>,
    /// What scratch space would hide of the real home and of our own programs.
    kept: Vec<PathBuf>,
    terminal: Option<PathBuf>,
}

impl World {
    pub fn plan(tree: &Tree, home: &OwnedFd, real_home: Option<&Path>) -> Result<World> {
        let is_directory =
            |path: &&str| *path == "/dev/shm" || Path::new(path).symlink_metadata().is_ok_and(|it| it.is_dir());
        let scratch: Vec<_> = SCRATCH.into_iter().filter(is_directory).collect();
        let is_hidden = |path: &Path| scratch.iter().any(|top| path.starts_with(top) && path != Path::new(top));
        let is_special = ["/dev", "/proc"].iter().any(|top| tree.path.starts_with(top)) && !is_hidden(&tree.path);
        ensure!(
            !is_special && !SCRATCH.iter().any(|top| Path::new(top).starts_with(&tree.path)),
            "the tree {} overlaps /tmp, /var/tmp, /dev or /proc, which each session has to itself: use a directory of its own",
            Text::of(&tree.path)
        );
        let own = std::env::current_exe().unwrap_or_default();
        let programs = ["mls", "mls-run", "odef"].map(|name| own.with_file_name(name));
        let mut kept: Vec<PathBuf> = Vec::new();
        for path in real_home.into_iter().chain(programs.iter().map(PathBuf::as_path)) {
            if is_hidden(path) && !kept.iter().chain([&tree.path]).any(|top| path.starts_with(top)) && path.exists() {
                kept.push(path.to_owned());
            }
        }
        let standard = [rustix::stdio::stdin(), rustix::stdio::stdout(), rustix::stdio::stderr()];
        let terminal = standard.into_iter().find_map(|fd| rustix::termios::ttyname(fd, Vec::new()).ok());
        Ok(World {
            tree: tree.path.clone(),
            directory: std::env::current_dir().context("cannot tell the current directory")?,
            home: OsStr::from_bytes(&file::path_of_fd(home)?).into(),
            identities: [Stat::of(&tree.root)?.file_id(), Stat::of(home)?.file_id()],
            scratch,
            kept,
            terminal: terminal.map(|name| OsStr::from_bytes(name.as_bytes()).into()),
        })
    }

    /// Runs in process 1, in its new mount namespace.
    pub fn build(&self) -> Result<()> {
        let umask = rustix::process::umask(Mode::from_raw_mode(0o022));
        let mut grafts = Vec::new();
        for name in devices::BORROWED {
            let path = Path::new("/dev").join(name);
            grafts.push((copy(&path, MOUNT_ATTR_NOSUID | MOUNT_ATTR_RDONLY)?, path));
        }
        if let Some(path) = &self.terminal {
            // So that `ttyname` finds it.
            grafts.push((copy(path, MOUNT_ATTR_NOSUID | MOUNT_ATTR_RDONLY)?, "/dev/console".into()));
        }
        for path in &self.kept {
            grafts.push((copy(path, INERT | MOUNT_ATTR_RDONLY)?, path.clone()));
        }
        for ((from, to), file_id) in
            [(&self.tree, &*self.tree), (&self.home, Path::new(HOME_IN_SESSION))].into_iter().zip(self.identities)
        {
            let graft = copy(from, INERT)?;
            ensure!(
                Stat::of(&graft)?.file_id() == file_id,
                "{} was moved while the session started: try again",
                Text::of(from)
            );
            grafts.push((graft, to.to_owned()));
        }
        restrict_mount(CWD, c"/", INERT | MOUNT_ATTR_RDONLY, true).context("cannot make the system read-only")?;

        fresh("tmpfs", "/dev".as_ref(), MountFlags::NODEV, c"mode=755")?;
        fresh("devpts", "/dev/pts".as_ref(), MountFlags::NOEXEC, c"newinstance,ptmxmode=666,mode=620")?;
        fresh("mqueue", "/dev/mqueue".as_ref(), MountFlags::NODEV | MountFlags::NOEXEC, c"")?;
        LINKS.into_iter().try_for_each(|(target, link)| rustix::fs::symlink(target, link))?;
        self.scratch.iter().try_for_each(|path| fresh("tmpfs", path.as_ref(), MountFlags::NODEV, c"mode=1777"))?;
        for (graft, path) in grafts {
            attach(&graft, &path).with_context(|| format!("cannot mount {}", Text::of(&path)))?;
        }
        // The resolver refuses this name. The kernel's own lookups, for exec, find nothing under it.
        fresh("tmpfs", &self.tree.join(STATE), MountFlags::RDONLY, c"mode=0")?;
        fresh("proc", "/proc".as_ref(), MountFlags::NODEV | MountFlags::NOEXEC, c"")?;
        restrict_mount(CWD, c"/dev", MOUNT_ATTR_RDONLY, false)?;
        rustix::process::umask(umask);
        rustix::process::chdir(&self.directory).with_context(|| format!("cannot enter {}", Text::of(&self.directory)))
    }

    /// Handles on the directories where zones begin. `root` is the session's.
    pub fn anchors(&self, root: &OwnedFd) -> sys::Result<Vec<(OwnedFd, Zone)>> {
        let fixed = [(HOME_IN_SESSION, Zone::Home), ("/proc", Zone::Proc), ("/dev/pts", Zone::Terminals)];
        let inside = fixed.into_iter().chain(self.scratch.iter().map(|path| (*path, Zone::Scratch)));
        let inside = [(&*self.tree, Zone::Tree)].into_iter().chain(inside.map(|(path, zone)| (Path::new(path), zone)));
        let open = |path| {
            rustix::fs::openat2(root, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::IN_ROOT)
        };
        let on_host = self
            .kept
            .iter()
            .filter(|path| path.is_dir())
            .map(|path| (file::open_path(CWD, path.as_os_str().as_bytes()), Zone::System));
        on_host.chain(inside.map(|(path, zone)| (open(path), zone))).map(|(handle, zone)| Ok((handle?, zone))).collect()
    }
}

/// A copy of what is mounted at `path` and below, which is not yet mounted anywhere.
fn copy(path: &Path, attributes: u64) -> Result<OwnedFd> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC | OpenTreeFlags::AT_RECURSIVE;
    let graft = open_tree(CWD, path, flags)
        .and_then(|graft| restrict_mount(graft.as_fd(), c"", attributes, true).map(|()| graft));
    graft.with_context(|| format!("cannot bring {} into the session", Text::of(path)))
}

fn attach(graft: &OwnedFd, path: &Path) -> std::io::Result<()> {
    if Stat::of(graft)?.is_directory() {
        std::fs::create_dir_all(path)?;
    } else {
        path.parent().into_iter().try_for_each(std::fs::create_dir_all)?;
        std::fs::File::create(path)?;
    }
    Ok(move_mount(graft, c"", CWD, path, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?)
}

fn fresh(kind: &str, path: &Path, flags: MountFlags, options: &CStr) -> Result<()> {
    std::fs::create_dir_all(path)
        .and_then(|()| Ok(mount(kind, path, kind, flags | MountFlags::NOSUID, options)?))
        .with_context(|| format!("cannot mount a {kind} on {}", Text::of(path)))
}
