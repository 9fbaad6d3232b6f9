//! The running sessions of a site tree. Each supervisor holds a POSIX lock on a file in `.mls/run`.
//! `F_GETLK` gives the holder's pid, and the kernel drops the lock however the process ends.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{AtFlags, Dir, FlockOperation, OFlags};
use rustix::process::{Flock, FlockType, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::{Tree, TreeLock, open_state_directory, open_state_file};
use crate::label::Label;
use crate::sys::privilege::privileged;
use crate::sys::{self, Errno};

const PREFIX: &str = "supervisor-";
/// How long a supervisor has to finish its records, and then to die.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// While this lives, `mls clearance` can find this supervisor to end its session.
pub struct Registration {
    directory: OwnedFd,
    name: String,
    _held: File,
}

impl Drop for Registration {
    fn drop(&mut self) {
        // A file that stays has no lock, and the next search removes it.
        let _ = privileged(|| rustix::fs::unlinkat(&self.directory, &self.name, AtFlags::empty()));
    }
}

/// A pidfd of a session's supervisor.
pub struct RunningSession(OwnedFd);

impl Tree {
    /// Records this process as a session's supervisor. The caller holds the tree's lock.
    pub(super) fn register(&self, uid: u32, label: &Label) -> Result<Registration> {
        let directory = open_state_directory(&self.state, "run")?;
        let name = format!("{PREFIX}{:x}", sys::random());
        let mut file = open_state_file(&directory, &name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
        file.write_all(&serde_json::to_vec(&(uid, label))?)?;
        rustix::fs::fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive)?;
        Ok(Registration { directory, name, _held: file })
    }

    /// The sessions whose user and label are `wanted`. The caller holds the tree's lock.
    pub(super) fn running(&self, wanted: impl Fn(u32, &Label) -> bool) -> Result<Vec<RunningSession>> {
        let directory = open_state_directory(&self.state, "run")?;
        let mut sessions = Vec::new();
        for entry in Dir::read_from(&directory)? {
            let entry = entry?;
            let Some(name) = entry.file_name().to_str().ok().filter(|name| name.starts_with(PREFIX)) else { continue };
            let mut file = match open_state_file(&directory, name, OFlags::RDONLY) {
                Err(Errno::NOENT) => continue,
                file => file?,
            };
            if lock_on(&file)?.is_none() {
                let _ = rustix::fs::unlinkat(&directory, name, AtFlags::empty());
                continue;
            }
            let mut record = Vec::new();
            file.read_to_end(&mut record)?;
            let (uid, label) = serde_json::from_slice(&record)?;
            if wanted(uid, &label) {
                sessions.extend(holder_of(&file)?);
            }
        }
        Ok(sessions)
    }
}

impl TreeLock<'_> {
    /// Removes the files in `.mls/run` whose names have this prefix, and on which nobody holds a `flock`.
    /// Those who take one must hold the tree's lock from the open until they have it.
    pub fn remove_unlocked_run_files(&self, prefix: &str) -> sys::Result<()> {
        privileged(|| {
            let directory = open_state_directory(&self.tree.state, "run")?;
            for entry in Dir::read_from(&directory)? {
                let entry = entry?;
                if let Some(name) = entry.file_name().to_str().ok().filter(|name| name.starts_with(prefix))
                    && open_state_file(&directory, name, OFlags::RDONLY)?.try_lock().is_ok()
                {
                    rustix::fs::unlinkat(&directory, name, AtFlags::empty())?;
                }
            }
            Ok(())
        })
    }
}

fn lock_on(file: &File) -> sys::Result<Option<Flock>> {
    rustix::process::fcntl_getlk(file, &FlockType::WriteLock.into())
}

fn holder_of(file: &File) -> Result<Option<RunningSession>> {
    let Some(lock) = lock_on(file)? else { return Ok(None) };
    let pid = lock.pid.context("the clearance is set, but a session runs in another container: end it there")?;
    match pidfd_open(pid, PidfdFlags::empty()) {
        Err(Errno::SRCH) => Ok(None),
        // The pid could have been reused before `pidfd_open`. If the lock is still held, it was not.
        process => Ok(lock_on(file)?.and(Some(RunningSession(process?)))),
    }
}

impl RunningSession {
    /// Asks the supervisors to end their sessions, kills those that do not, and waits. Do not hold
    /// the tree's lock: they need it to finish their records.
    pub fn end_all(sessions: &[RunningSession]) -> Result<()> {
        for signals in [&[Signal::POWER, Signal::CONT][..], &[Signal::KILL]] {
            for (session, &signal) in sessions.iter().flat_map(|session| std::iter::repeat(session).zip(signals)) {
                match pidfd_send_signal(&session.0, signal) {
                    Ok(()) | Err(Errno::SRCH) => {}
                    Err(error) => return Err(error).context("cannot end a session"),
                }
            }
            let deadline = Instant::now() + EXIT_TIMEOUT;
            if sessions.iter().all(|session| session.ends_by(deadline)) {
                return Ok(());
            }
        }
        anyhow::bail!("a session was killed but has not ended: look for a stalled file system, and run this again")
    }

    fn ends_by(&self, deadline: Instant) -> bool {
        let ended = rustix::io::retry_on_intr(|| {
            let left = Timespec::try_from(deadline.saturating_duration_since(Instant::now())).unwrap_or_default();
            rustix::event::poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&left))
        });
        ended == Ok(1)
    }
}
