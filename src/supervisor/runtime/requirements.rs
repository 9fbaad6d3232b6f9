//! Probes the kernel features that a session needs, for `mls doctor` and for the error of a failed start. The results
//! only choose a message: the start itself fails if a feature is missing.

mod file_system;

use std::os::fd::AsRawFd;
use std::path::Path;

use nix::sched::CloneFlags;
use rustix::mount::{MountFlags, MountPropagationFlags};
use rustix::process::{PidfdFlags, PidfdGetfdFlags, getegid, geteuid, getpid, pidfd_getfd, pidfd_open};

use crate::sys::privilege::map_ids;
use crate::sys::{self, Errno, probe};
pub use file_system::of_file_system;

const TOO_OLD: &str = "this kernel is too old for it: use Linux 6.1 or later";

const IN_A_CONTAINER: &str = "Docker's defaults forbid this: start the container with `--security-opt seccomp=unconfined \
                              --security-opt apparmor=unconfined --security-opt systempaths=unconfined`";
const ON_UBUNTU: &str = "AppArmor restricts user namespaces here, as on Ubuntu 24.04: install the .deb, whose profile \
                         allows them, or run `sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0`";

pub struct ProbeResult {
    pub feature: String,
    /// If it is missing: the cause, and what to do.
    pub fault: Option<String>,
}

fn finding(feature: &str, trial: sys::Result<()>, remedy: impl FnOnce(Errno) -> String) -> ProbeResult {
    let fault = trial.err().map(|error| {
        let cause = error.to_string();
        format!("{}: {}", cause.split(" (os error").next().unwrap_or_default(), remedy(error))
    });
    ProbeResult { feature: feature.to_owned(), fault }
}

/// The value of a sysctl, if this kernel has it.
fn sysctl(name: &str) -> Option<u64> {
    std::fs::read_to_string(Path::new("/proc/sys").join(name.replace('.', "/"))).ok()?.trim().parse().ok()
}

/// The required kernel features. One that depends on a missing one is not probed.
pub fn of_kernel() -> Vec<ProbeResult> {
    let mut findings = namespaces();
    findings.extend([
        finding("seccomp notification", probe::in_child(|| probe::seccomp_listener().map(drop)), |error| match error {
            Errno::BUSY => "another supervisor has this process's one listener: run outside it".into(),
            // The probe asks for `WAIT_KILLABLE_RECV`, the newest feature that a session needs.
            _ => "use Linux 6.1 or later, built with CONFIG_SECCOMP_FILTER".into(),
        }),
        finding("Landlock", probe::landlock_version().map(drop), |error| match error {
            Errno::NOTSUP => match std::fs::read_to_string("/sys/kernel/security/lsm") {
                Ok(others) => format!("put `lsm=landlock,{}` on the kernel's command line, and reboot", others.trim()),
                Err(_) => "add landlock to the lsm= list on the kernel's command line, and reboot".into(),
            },
            _ => "use a kernel built with CONFIG_SECURITY_LANDLOCK, and in a container allow the landlock calls".into(),
        }),
        finding("ptrace", probe::in_child(trace_a_child), |_| match sysctl("kernel.yama.ptrace_scope") {
            Some(2) => "run `sudo sysctl kernel.yama.ptrace_scope=1`".into(),
            Some(3) => "set kernel.yama.ptrace_scope=1 in /etc/sysctl.d, and reboot".into(),
            _ => "run outside any debugger or tracer, and in a container allow ptrace".into(),
        }),
        finding("pidfd_getfd", copy_own_descriptor(), |_| IN_A_CONTAINER.into()),
    ]);
    findings.extend(probe::recent_syscalls().map(|(name, trial)| {
        finding(name, trial, |error| if error == Errno::NOSYS { TOO_OLD } else { IN_A_CONTAINER }.into())
    }));
    findings
}

/// Adds to the error of a failed start what the machine lacks. A start that succeeds probes nothing, and pays nothing.
pub fn add_remedy(error: anyhow::Error) -> anyhow::Error {
    match of_kernel().into_iter().find_map(|finding| Some((finding.feature, finding.fault?))) {
        Some((feature, fault)) => {
            anyhow::anyhow!("{error:#}\n  missing: {feature}: {fault}\n  `mls doctor` checks all that is needed")
        }
        None => error,
    }
}

/// Enters a new user namespace, and then `others`.
fn enter(others: CloneFlags) -> sys::Result<()> {
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    probe::unshare(CloneFlags::CLONE_NEWUSER)?;
    map_ids("self", &format!("{uid} {uid} 1"), &format!("{gid} {gid} 1"))?;
    probe::unshare(others)
}

fn mount(kind: &str) -> sys::Result<()> {
    enter(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWPID)?;
    rustix::mount::mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?;
    // Only a child is in the new pid namespace.
    probe::in_child(|| rustix::mount::mount(kind, "/proc", kind, MountFlags::NOSUID | MountFlags::NOEXEC, None))
}

/// Why the kernel may have refused something that a user namespace should allow.
fn restriction(error: Errno) -> String {
    if !matches!(error, Errno::PERM | Errno::ACCESS) {
        "use a kernel that is built with it".into()
    } else if !geteuid().is_root() && sysctl("kernel.unprivileged_userns_clone") == Some(0) {
        "run `sudo sysctl kernel.unprivileged_userns_clone=1`".into()
    } else if !geteuid().is_root() && sysctl("kernel.apparmor_restrict_unprivileged_userns") == Some(1) {
        ON_UBUNTU.into()
    } else {
        format!("run outside any chroot or sandbox. {IN_A_CONTAINER}")
    }
}

fn namespaces() -> Vec<ProbeResult> {
    let namespace = |name: &str, short: &str, flag| {
        finding(&format!("{name} namespaces"), probe::in_child(|| enter(flag)), |error| match error {
            Errno::NOSPC => format!("raise their limit with `sudo sysctl user.max_{short}_namespaces=16384`"),
            _ => restriction(error),
        })
    };
    let mut findings = vec![namespace("user", "user", CloneFlags::empty())];
    let all_met = |findings: &[ProbeResult]| findings.iter().all(|finding| finding.fault.is_none());
    if all_met(&findings) {
        findings.extend([
            namespace("mount", "mnt", CloneFlags::CLONE_NEWNS),
            namespace("pid", "pid", CloneFlags::CLONE_NEWPID),
            namespace("network", "net", CloneFlags::CLONE_NEWNET),
            namespace("IPC", "ipc", CloneFlags::CLONE_NEWIPC),
        ]);
    }
    if all_met(&findings) {
        let mounting = |kind| finding(&format!("mounting {kind}"), probe::in_child(|| mount(kind)), restriction);
        findings.extend(["proc", "tmpfs", "devpts"].map(mounting));
    }
    findings
}

/// A session's processes are in a user namespace of ours, where we hold `CAP_SYS_PTRACE`. That is all that Yama
/// asks for at `ptrace_scope` 2, so the probe is made in one too.
fn trace_a_child() -> sys::Result<()> {
    // If there are no user namespaces, their own finding says so.
    let _ = enter(CloneFlags::empty());
    probe::in_child(probe::traceme)
}

fn copy_own_descriptor() -> sys::Result<()> {
    let own = pidfd_open(getpid(), PidfdFlags::empty())?;
    pidfd_getfd(&own, own.as_raw_fd(), PidfdGetfdFlags::empty()).map(drop)
}

/// What later kernels add. Sessions are as safe without.
pub fn optional() -> Vec<ProbeResult> {
    let thread = PidfdFlags::from_bits_retain(libc::PIDFD_THREAD);
    [
        ("synchronous seccomp wake-up", "6.6", probe::in_child(probe::synchronous_wake_up).is_ok()),
        ("pidfds of threads", "6.9", pidfd_open(getpid(), thread).is_ok()),
        ("Landlock scopes", "6.12", probe::landlock_version().is_ok_and(|version| version >= 6)),
        ("getxattrat", "6.13", probe::getxattrat().is_ok()),
    ]
    .map(|(feature, since, is_there)| ProbeResult {
        feature: feature.to_owned(),
        fault: (!is_there).then(|| format!("not needed; it comes with Linux {since}")),
    })
    .into()
}
