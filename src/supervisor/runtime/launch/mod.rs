//! Starting a session. The supervisor stays in the host's namespaces with the user's own ids, where
//! no program of the session can name it. Process 1 builds the session's world and confines itself.

mod confine;
mod environment;
mod init;
mod world;

use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{Gid, Uid};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::CapabilitySet;

use super::{Account, Launch, Session};
use crate::policy::Subject;
use crate::provenance::Event;
use crate::supervisor::resolve::Resolver;
use crate::supervisor::resolve::inherited::{self, InheritedFds};
use crate::supervisor::runtime::notify_loop::Receivers;
use crate::supervisor::syscalls::home::Home;
use crate::supervisor::taint::{Depth, Recorder};
use crate::supervisor::task::affinity::Affinity;
use crate::supervisor::task::{Process, Task};
use crate::sys::privilege::{self, privileged};
use crate::sys::seccomp::Listener;
use crate::sys::trace::{self, Cause, Report, Stop};
use crate::sys::{self, signal};
use crate::text::Text;
use crate::tree::Tree;
pub use confine::NO_CORE;
use world::World;

const NAMESPACES: i32 =
    libc::CLONE_NEWUSER | libc::CLONE_NEWNS | libc::CLONE_NEWPID | libc::CLONE_NEWNET | libc::CLONE_NEWIPC;

/// Returns the session, and process 1 as it is stopped at the birth of the command. Nothing of the command has run.
pub(super) fn start(request: Launch) -> Result<(&'static Session, Stop)> {
    let Launch { tree, account, label, command, environment, network, provenance } = request;
    let (tree, subject): (&'static Tree, _) = (Box::leak(Box::new(tree)), Subject { uid: account.uid, label });
    ensure!(
        !network || subject.may_use_network(&tree.policy.network).is_ok(),
        "the network is at {}, so a session at {} cannot use it: leave out --net, or start the session at the network's label",
        tree.policy.describe(&tree.policy.network),
        tree.policy.describe(&subject.label),
    );
    let inherited =
        sys::launch::inherited_descriptors().context("cannot list the descriptors that were handed in: mount /proc")?;
    let journal = tree.journal()?;
    let home =
        tree.home(account.uid, account.gid, &subject.label).context("cannot make the session's home in .mls/home")?;
    let real_home = account.home.as_ref().and_then(|path| path.canonicalize().ok());
    let depth = match provenance {
        true => Depth::Provenance,
        false if tree.has_seals() => Depth::Seals,
        false => Depth::Opens,
    };
    let world = World::plan(tree, &home, real_home.as_deref())?;
    let environment = environment::for_session(environment, &subject.label, &world, account.home.as_deref());
    let is_switching = take_groups(&account, tree)?;

    let ((go_reader, mut go), (mut report, report_writer)) = (std::io::pipe()?, std::io::pipe()?);
    let listener_number = go_reader.as_raw_fd();
    let mask = signal::block_all()?;
    let plan = init::Plan {
        world: &world,
        account: &account,
        command: &command,
        environment: &environment,
        depth,
        mask: &mask,
    };
    let init =
        sys::launch::spawn(NAMESPACES, &[go.as_fd(), report.as_fd()], || init::run(&plan, go_reader, report_writer))
            .context("cannot make the session's namespaces")?;
    signal::install_handlers()?;
    map_ids(init, &account).context("cannot map the user's ids into the session's user namespace")?;
    trace::seize(init).context("cannot trace the session")?;
    go.write_all(b"go")?;

    take_ids(&account, is_switching).context("cannot take the user's ids")?;
    let home = Home::furnish(&home, real_home.as_deref());
    let first_birth = await_first_birth();
    let mut said = String::new();
    report.read_to_string(&mut said)?;
    let (Some(first_birth), Ok(own_network)) = (first_birth, said.parse()) else {
        bail!("{}", if said.contains(' ') { &said } else { "the session's first process could not start the command" });
    };

    let umask = rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077)).bits();
    let init_task = |slot| Task::new(init, Arc::new(Process::first(init, slot, umask)), Arc::default());
    let first = init_task(0);
    let listener = first.descriptor(listener_number).context("cannot take the filter's listener")?;
    let root = first.linked("root").context("cannot open the session's root")?;
    let anchors = privileged(|| world.anchors(&root)).context("cannot open the session's mounts")?;
    let resolver: &'static Resolver = Box::leak(Box::new(Resolver::new(tree, subject, root, &anchors)?));
    let inherited: &'static InheritedFds = Box::leak(Box::new(admit_descriptors(inherited, tree, resolver)?));
    let here = resolver.current_directory(&first)?;
    if resolver.may_enter(&here).is_err() {
        let (path, label) = (Text::new(here.path()), tree.policy.describe(&resolver.subject.label));
        bail!("the current directory, {path}, is closed to a session at {label}: start it from another");
    }

    sys::file::move_among_descriptors()?;
    let mut journal = journal;
    let (user, label, command) =
        (Text::of(&account.name), resolver.subject.label.clone(), command.iter().map(Text::of).collect());
    journal.record(Event::Start { uid: account.uid, user, label, command, network, provenance });
    journal.flush()?;
    let session = Box::leak(Box::new(Session {
        tree,
        resolver,
        inherited,
        recorder: Recorder::new(tree, resolver, inherited, journal, depth, own_network),
        tasks: Default::default(),
        home,
        watchers: Default::default(),
        waits: Default::default(),
        receivers: Receivers::new(Listener::new(listener)),
        affinity: Affinity::new(),
        has_network: network,
        groups: account.groups,
    }));
    session.tasks.insert(init_task(session.recorder.first_process()));
    Ok((session, first_birth))
}

/// Gives this process, and so the session, the account's groups. Returns whether root is becoming that account.
fn take_groups(account: &Account, tree: &Tree) -> Result<bool> {
    let is_switching = tree.site_group.is_some() || account.uid != rustix::process::geteuid().as_raw();
    if is_switching {
        let groups: Vec<_> = account.groups.iter().copied().chain(tree.site_group).map(Gid::from_raw).collect();
        nix::unistd::setgroups(&groups).context("cannot take the user's groups")?;
    }
    Ok(is_switching)
}

/// From here on we do each call with just the user's ids. The real id stays root's, so that the user cannot signal us.
fn take_ids(account: &Account, is_switching: bool) -> Result<()> {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;
    // Once there are threads, each growth of the descriptor table waits for the kernel's other CPUs.
    let _ = rustix::io::fcntl_dupfd_cloexec(rustix::stdio::stderr(), sys::descriptor_limit().min(4096) as i32 - 1);
    if is_switching {
        let (gid, root) = (Gid::from_raw(account.gid), Uid::from_raw(0));
        nix::unistd::setresgid(gid, gid, gid)?;
        nix::unistd::setresuid(root, Uid::from_raw(account.uid), root)?;
    }
    // The owner of a user namespace can reach into its processes. Anyone else needs the capability.
    Ok(privilege::lower(if is_switching { CapabilitySet::SYS_PTRACE } else { CapabilitySet::empty() })?)
}

/// Root maps every id that it has, each to itself. Any other user can map only their own.
fn map_ids(init: i32, account: &Account) -> Result<()> {
    let map = |file: &str, own: u32| -> Result<String> {
        if !rustix::process::geteuid().is_root() {
            return Ok(format!("{own} {own} 1"));
        }
        let ours = std::fs::read_to_string(format!("/proc/self/{file}"))?;
        let ranges = ours.lines().filter_map(|line| line.split_whitespace().next().zip(line.split_whitespace().nth(2)));
        Ok(ranges.map(|(first, count)| format!("{first} {first} {count}\n")).collect())
    };
    Ok(privilege::map_ids(&init.to_string(), &map("uid_map", account.uid)?, &map("gid_map", account.gid)?)?)
}

fn await_first_birth() -> Option<Stop> {
    loop {
        match trace::next(true).ok()?? {
            Report::Stopped(stop) if stop.cause == Cause::Birth => return Some(stop),
            Report::Stopped(stop) => stop.resume(),
            Report::Ended(_) => return None,
        }
    }
}

fn admit_descriptors(fds: Vec<OwnedFd>, tree: &Tree, resolver: &Resolver) -> Result<InheritedFds> {
    let mut inherited = InheritedFds::default();
    let standard = [rustix::stdio::stdin(), rustix::stdio::stdout(), rustix::stdio::stderr()];
    for (number, fd) in standard.into_iter().chain(fds.iter().map(AsFd::as_fd)).enumerate() {
        inherited.admit(fd, number == 0, tree, resolver)?;
    }
    inherited::release_standard_streams()?;
    Ok(inherited)
}
