//! The calls on a process's own state that would reach outside the session, or that we keep a copy of.

use std::os::fd::AsFd;
use std::sync::atomic::Ordering::SeqCst;

use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::Object;
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::affinity::Affinity;
use crate::supervisor::task::call::{DONE, Reply};
use rustix::fs::OFlags;
use rustix::process::{Pid, getpgid, getpgrp, test_kill_process_group};
use rustix::termios::{isatty, tcgetpgrp, tcsetpgrp};

use crate::policy::Rule;

use crate::supervisor::task::Task;
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::passthrough::{IntIoctl, ioctl};
use crate::sys::{Errno, signal};

/// `RLIMIT_CORE` in a session and in its supervisor. It is too small for a core file, and it is the one
/// value at which the kernel does not pipe a dump to the `core_pattern` program either. 0 does not stop that.
pub const NO_CORE: u64 = 1;

/// The supervisor creates files for the program, so it keeps a copy of the mask.
pub fn umask(call: &Call) -> Checked<Reply> {
    call.task.process.umask.store(call.int(0) as u32 & 0o777, SeqCst);
    Ok(Reply::Proceed)
}

/// `sched_getaffinity` and `sched_setaffinity`. Unpins first, so that the tracee sees its own CPU affinity.
pub fn affinity(affinity: &Affinity) -> Checked<Reply> {
    affinity.unpin();
    Ok(Reply::Proceed)
}

/// Whether the process group was made outside the session's pid namespace, where its id reads as 0.
fn is_in_callers_group(task: &Task) -> Checked<bool> {
    Ok(task.status()?.ns_id("NSpgid").ok_or(Errno::SRCH)? == 0)
}

/// `kill(0, signal)`. The command starts in its caller's process group, so the kernel would also signal processes
/// outside the session. The supervisor signals only the members that are inside.
pub fn kill_own_group(call: &Call) -> Checked<Reply> {
    // A process that has left that group cannot name it to come back.
    if !is_in_callers_group(&call.task)? {
        return Ok(Reply::Proceed);
    }
    require((0..=64).contains(&call.int(1)), Errno::INVAL)?;
    // A process that has exited, or whose status cannot be read, is not signalled.
    for task in call.tasks.all() {
        if task.id == task.process.id
            && task.ns_ids().is_ok_and(|(id, _)| id != 1)
            && is_in_callers_group(&task).is_ok_and(|is_in| is_in)
        {
            let _ = task.while_alive(|| {
                signal::send(task.id, call.int(1));
                Ok(())
            });
        }
    }
    DONE
}

/// `kill(pid, 0)`. It also finds the processes of the user's other sessions at this label: see [`crate::tree::pids`].
pub fn test_pid(call: &Call, pids: Option<&crate::tree::pids::PidSlot>) -> Checked<Reply> {
    let slot = pids.filter(|_| call.int(0) > 0);
    let is_used = slot.map_or(Ok(false), |slot| slot.is_used_elsewhere(call.int(0)));
    if is_used.map_err(|error| crate::sys::errno(&error))? { DONE } else { Ok(Reply::Proceed) }
}

/// Pretends to set `RLIMIT_CORE`, which must stay at [`NO_CORE`]. Programs that hold keys turn their core dumps off,
/// and exit if that fails.
pub fn limit_core(call: &Call, new: u64, old: u64) -> Checked<Reply> {
    let [soft, hard] = call.words(new)?;
    require(soft <= hard, Errno::INVAL)?;
    if old != 0 {
        call.task.write(old, [NO_CORE.to_ne_bytes(); 2].as_flattened())?;
    }
    DONE
}

/// Emulates `PR_SET_DUMPABLE` and `PR_GET_DUMPABLE`. If the process really were not dumpable, the kernel would deny the
/// supervisor its memory and its `/proc/PID`.
pub fn dumpable(call: &Call) -> Checked<Reply> {
    let is_undumpable = &call.task.process.is_undumpable;
    if call.int(0) == libc::PR_GET_DUMPABLE {
        return Ok(Reply::Value((!is_undumpable.load(SeqCst)).into()));
    }
    require(call.word(1) <= 1, Errno::INVAL)?;
    is_undumpable.store(call.word(1) == 0, SeqCst);
    DONE
}

/// `getgroups`. Returns the account's groups, which the user namespace may not map.
pub fn groups(call: &Call, groups: &[u32]) -> Checked<Reply> {
    if call.int(0) != 0 {
        require(usize::try_from(call.int(0)).is_ok_and(|room| room >= groups.len()), Errno::INVAL)?;
        call.task.write(call.word(1), &groups.iter().flat_map(|group| group.to_ne_bytes()).collect::<Vec<_>>())?;
    }
    Ok(Reply::Value(groups.len() as i64))
}

/// `O_ASYNC` on a terminal sends `SIGIO` to its foreground process group, which may reach outside the session.
fn refuse_async_terminal(object: &Object) -> Checked<()> {
    if isatty(object) { Err(object.refusal(Rule::Process)) } else { Ok(()) }
}

/// `ioctl(FIOASYNC)`.
pub fn set_asynchronous(call: &Call) -> Checked<Reply> {
    let object = call.descriptor(call.int(0))?;
    let mut is_on = [0; 4];
    call.task.read(call.word(2), &mut is_on)?;
    if is_on != [0; 4] {
        refuse_async_terminal(&object)?;
    }
    ioctl(object.as_fd(), IntIoctl::SetAsynchronous, i32::from_ne_bytes(is_on))?;
    DONE
}

/// `fcntl(F_SETFL)`, where it sets `O_ASYNC` or would clear `O_APPEND`.
pub fn set_status_flags(call: &Call) -> Checked<Reply> {
    let mut flags = OFlags::from_bits_retain(call.int(2) as u32);
    if !flags.contains(OFlags::ASYNC) && !call.inherited.has_append_only() {
        return Ok(Reply::Proceed);
    }
    let fd = call.task.descriptor(call.int(0))?;
    let object = call.resolver().locate(rustix::io::fcntl_dupfd_cloexec(&fd, 0)?)?;
    if flags.contains(OFlags::ASYNC) {
        refuse_async_terminal(&object)?;
    }
    if call.inherited.is_append_only(&object) {
        flags |= OFlags::APPEND;
    }
    rustix::fs::fcntl_setfl(&fd, flags)?;
    DONE
}

/// `ioctl(TIOCSPGRP)` on the caller's terminal. In the pid namespace every outside process group reads as 0, so a shell
/// can neither tell whether it is in the foreground nor name the group to give the terminal back to. The supervisor
/// does both, so that a background session cannot take the terminal.
pub fn set_foreground(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    let terminal = call.task.descriptor(call.int(0))?;
    let mut group = [0; 4];
    call.task.read(call.word(2), &mut group)?;
    // After a `setsid` inside the session, the kernel accepts only process groups that are inside too.
    if call.task.status()?.ns_id("NSsid") != Some(0) {
        return Ok(Reply::Proceed);
    }
    let is_ours = || {
        let leads = |group: Pid| call.tasks.all().iter().any(|task| getpgid(Pid::from_raw(task.id)) == Ok(group));
        tcgetpgrp(&terminal)
            .map(|group| group == getpgrp() || leads(group) || test_kill_process_group(group) == Err(Errno::SRCH))
    };
    if !is_ours()? {
        // We are a job in the background, and wait to be brought forward as the shell would have.
        recorder.while_unlocked(|| _ = signal::stop_by(libc::SIGTTIN));
        require(is_ours()?, Errno::IO)?;
    }
    if group != [0; 4] {
        return Ok(Reply::Proceed);
    }
    tcsetpgrp(terminal, getpgrp())?;
    DONE
}
