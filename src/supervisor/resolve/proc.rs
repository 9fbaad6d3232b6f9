//! Access checks for `/proc/PID`. The kernel checks the right of whoever opens such a file to trace PID.
//! Here that is the supervisor, which may trace the whole session, so it must check for the program.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::{Object, Zone};
use crate::policy::Rule;
use crate::supervisor::task::failure::Checked;
use crate::supervisor::task::{Task, Tasks};
use crate::sys::{Errno, file};

/// What anyone may read of a process that is not dumpable.
const PUBLIC: [&[u8]; 10] =
    [b"", b"stat", b"statm", b"status", b"cmdline", b"comm", b"cgroup", b"limits", b"mountinfo", b"wchan"];

/// What a process may write of its own.
const ADJUSTABLE: [&[u8]; 2] = [b"comm", b"oom_score_adj"];

/// Something in a process's directory.
pub struct ProcEntry {
    pub task: Arc<Task>,
    /// Its first name under `/proc/ID` or `/proc/ID/task/ID`.
    name: Vec<u8>,
}

impl ProcEntry {
    /// None for the files of `/proc` that belong to no process.
    pub fn of(object: &Object, tasks: &Tasks) -> Checked<Option<ProcEntry>> {
        if object.zone() != Zone::Proc {
            return Ok(None);
        }
        let path = file::path_of_fd(object)?;
        let names: Vec<&[u8]> = path.split(|&byte| byte == b'/').skip(2).collect();
        let Some(id) = names.first().and_then(|id| str::from_utf8(id).ok()?.parse().ok()) else { return Ok(None) };
        let name =
            names.get(if names.get(1) == Some(&&b"task"[..]) { 3 } else { 1 }).map_or(Vec::new(), |name| name.to_vec());
        match tasks.by_ns_tid(id) {
            Some(task) => Ok(Some(ProcEntry { task, name })),
            // A process that has ended, and waits for its parent, has no memory or fds left to protect.
            None if PUBLIC.contains(&&name[..]) || object.stat.is_directory() => Ok(None),
            None => Err(Errno::NOENT.into()),
        }
    }

    /// Whether the file lists the IPC objects or keys of its opener's namespaces, which for the supervisor
    /// are the host's. It counts as such a file if its path cannot be read.
    pub fn lists_host_objects(object: &Object) -> bool {
        let Ok(path) = file::path_of_fd(object) else { return true };
        path.starts_with(b"/proc/sysvipc/") || path == b"/proc/keys" || path == b"/proc/key-users"
    }

    /// Whether the file contains a thread's name, which that thread can set to any bytes. It counts as
    /// such a file if its path cannot be read.
    pub fn contains_comm(object: &Object) -> bool {
        let Ok(path) = file::path_of_fd(object) else { return true };
        path.get(6).is_some_and(u8::is_ascii_digit)
            && [&b"/comm"[..], b"/stat", b"/status"].iter().any(|name| path.ends_with(name))
    }

    pub fn is_of(&self, caller: &Task) -> bool {
        Arc::ptr_eq(&self.task.process, &caller.process)
    }

    pub fn readable(&self, object: &Object, caller: &Task) -> Checked<()> {
        if self.is_of(caller) || PUBLIC.contains(&&self.name[..]) {
            Ok(())
        } else if self.name == b"mem" {
            Err(object.refusal(Rule::Process))
        } else if self.task.process.is_undumpable.load(SeqCst) {
            Err(Errno::ACCESS.into())
        } else {
            Ok(())
        }
    }

    pub fn is_writable_by(&self, caller: &Task) -> bool {
        self.is_of(caller) && ADJUSTABLE.contains(&&self.name[..])
    }
}
