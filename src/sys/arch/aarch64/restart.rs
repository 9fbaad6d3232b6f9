//! Restarting an interrupted syscall on aarch64.
//!
//! Here the kernel acts on the syscall's result before the signal-delivery-stop (`do_signal` in
//! `arch/arm64/kernel/signal.c`), so the tracer cannot choose by changing the result, as it does on x86-64.
//!
//! - After `ERESTARTSYS`, the stop shows the thread rewound to its `svc` instruction. If a handler without
//!   `SA_RESTART` then runs, the kernel goes back on that, and saves `EINTR` in the signal frame. To restart always,
//!   we stop the thread at the handler's first instruction, and rewind the frame.
//! - After `EINTR`, the result has replaced the first argument. To restart, we take that from the syscall's
//!   notification, which is why the table sends some waits to the supervisor on aarch64 alone.
//!
//! None of this is a check. A restarted syscall passes the filter again, so a program that fools it harms only itself.

use std::mem::offset_of;

use nix::sys::ptrace;
use nix::unistd::Pid;
use parking_lot::Mutex;

use crate::sys::arch::{InterruptedSyscall, Interruption, Restart};
use crate::sys::trace::Stop;
use crate::sys::{Result, from_nix, memory};

/// The instruction `svc #0`, and its length.
const SVC: u32 = 0xd400_0001;
const SVC_LENGTH: u64 = 4;
const EINTR: u64 = -libc::EINTR as u64;
/// Where the interrupted registers lie, from a handler's first stack pointer: `struct rt_sigframe`.
const SAVED_REGISTERS: usize = size_of::<libc::siginfo_t>() + offset_of!(libc::ucontext_t, uc_mcontext);

/// What is remembered about one thread between its syscalls and its signals.
#[derive(Default)]
pub struct RestartState(Mutex<Phase>);

#[derive(Default)]
enum Phase {
    #[default]
    Idle,
    /// This is its last syscall that reached the supervisor, and no handler has run since.
    Notified { number: usize, arguments: [u64; 6] },
    /// We have rewound it to the `svc` at this address after `EINTR`, and it has not made the syscall again.
    Rewound { svc: u64 },
    /// It will stop as it enters a handler, which is to return to the `svc` at this address.
    EnteringHandler { svc: u64, first_argument: u64 },
}

impl RestartState {
    /// Call for each notification that is received from the thread.
    pub fn note_syscall(&self, number: usize, arguments: [u64; 6]) {
        *self.0.lock() = Phase::Notified { number, arguments };
    }

    /// Ends a signal-delivery-stop. If the signal has interrupted a syscall, `choose` says when that restarts, or
    /// leaves it to the kernel. `has_handler` tells whether the process catches the signal.
    pub fn deliver(
        &self,
        stop: Stop,
        signal: i32,
        has_handler: impl Fn() -> bool,
        choose: impl FnOnce(&InterruptedSyscall) -> Option<Restart>,
    ) {
        let mut phase = self.0.lock();
        // This, and each access to the thread below, fails only if it has been killed or has no usable stack.
        let Ok(mut registers) = stop.registers() else { return stop.deliver(signal) };
        let (pc, (number, arguments)) = (registers.general.pc, registers.syscall());
        let mut move_to = |stop: &Stop, pc, x0| {
            (registers.general.pc, registers.general.regs[0]) = (pc, x0);
            let _ = stop.set_registers(registers);
        };
        match std::mem::take(&mut *phase) {
            // This SIGTRAP only reports the step, and is not the program's.
            Phase::EnteringHandler { svc, first_argument } if signal == libc::SIGTRAP => {
                let _ = rewind_frame(stop.thread, registers.stack_pointer(), svc, first_argument);
                return stop.resume();
            }
            // A second signal has come with the one that was ignored.
            Phase::Rewound { svc } if svc == pc => match has_handler() {
                true => move_to(&stop, svc + SVC_LENGTH, EINTR),
                false => *phase = Phase::Rewound { svc },
            },
            Phase::Notified { number: noted, arguments: given }
                if (noted, EINTR, &given[1..]) == (number, arguments[0], &arguments[1..])
                    && is_svc(stop.thread, pc.wrapping_sub(SVC_LENGTH)) =>
            {
                let interrupted = InterruptedSyscall { number, arguments: given, result: Interruption::Eintr };
                if choose(&interrupted).is_some() && !has_handler() {
                    move_to(&stop, pc - SVC_LENGTH, given[0]);
                    *phase = Phase::Rewound { svc: pc - SVC_LENGTH };
                }
            }
            // A thread that had yet to run the `svc` looks the same. Its frame will not show `EINTR`, and so stays.
            _ if is_svc(stop.thread, pc) && !waits_for_a_message_queue(number, &arguments) => {
                let interrupted = InterruptedSyscall { number, arguments, result: Interruption::RestartSys };
                if matches!(choose(&interrupted), Some(Restart::Always)) && has_handler() {
                    *phase = Phase::EnteringHandler { svc: pc, first_argument: arguments[0] };
                    return stop.restart(libc::PTRACE_SINGLESTEP, signal);
                }
            }
            _ => {}
        }
        stop.deliver(signal);
    }
}

/// `PTRACE_PEEKTEXT` also reads code that is mapped for execution only. An aligned word never spans two pages.
fn is_svc(thread: i32, address: u64) -> bool {
    let word = from_nix(ptrace::read(Pid::from_raw(thread), (address & !7) as ptrace::AddressType));
    word.is_ok_and(|word| (word >> (8 * (address & 4))) as u32 == SVC)
}

/// These two wait with `ERESTARTNOHAND`. That is rewound just as `ERESTARTSYS` is, but a handler must end the wait.
fn waits_for_a_message_queue(number: usize, arguments: &[u64; 6]) -> bool {
    match number as libc::c_long {
        libc::SYS_msgsnd => arguments[3] as i32 & libc::IPC_NOWAIT == 0,
        libc::SYS_msgrcv => arguments[4] as i32 & libc::IPC_NOWAIT == 0,
        _ => false,
    }
}

/// If the signal frame at `frame` returns `EINTR` from the `svc` at that address, makes it run the `svc` again.
fn rewind_frame(thread: i32, frame: u64, svc: u64, first_argument: u64) -> Result<()> {
    let [pc, x0] = [offset_of!(libc::mcontext_t, pc), offset_of!(libc::mcontext_t, regs)]
        .map(|field| frame.wrapping_add((SAVED_REGISTERS + field) as u64));
    let read = |address| {
        let mut word = [0; 8];
        memory::read(thread, address, &mut word).map(|()| u64::from_ne_bytes(word))
    };
    if (read(pc)?, read(x0)?) == (svc + SVC_LENGTH, EINTR) {
        memory::write(thread, x0, &first_argument.to_ne_bytes())?;
        memory::write(thread, pc, &svc.to_ne_bytes())?;
    }
    Ok(())
}
