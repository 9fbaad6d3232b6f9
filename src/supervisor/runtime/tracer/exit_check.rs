//! The calls that nobody can do for another process. The handler checks one before, the kernel does
//! it, and we check what really came of it before the program runs again.

use std::os::fd::AsFd;
use std::sync::Arc;

use syscalls::Sysno;

use super::Tracer;
use crate::supervisor::syscalls::call::{Call, Reply};
use crate::supervisor::syscalls::table::{self, Treatment};
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::Checked;
use crate::sys::arch::{RED_ZONE, Registers};
use crate::sys::stat::Stat;
use crate::sys::trace::Stop;
use crate::sys::{self, Errno, socket};

/// In an `openat2`'s spare sixth argument, this sends it on to the listener. The table has it too.
pub const MARK: u64 = 0x6d6c_7321;

pub enum ExitCheck {
    /// The result is an `O_PATH` descriptor.
    Handle,
    /// As `Handle`, but the call becomes an `openat`, whose flags no other thread can change. With a
    /// path, it opens that in place of its own.
    HandleByOpenat { flags: i32, path: Option<Vec<u8>> },
    /// The call is an `openat2` for the listener.
    Mediation,
    /// The current directory has changed.
    Directory,
    /// Two new sockets' descriptors are at this address.
    Pair(u64),
}

pub(super) struct Pending {
    exit_check: ExitCheck,
    name: Sysno,
    /// The program expects to find these as it left them.
    arguments: [u64; 6],
}

/// Changes the call as its sequel asks.
fn redirect(registers: &mut Registers, exit_check: &ExitCheck, task: &Task) -> sys::Result<()> {
    let (mut number, mut arguments) = registers.syscall();
    match exit_check {
        ExitCheck::Mediation => arguments[5] = MARK,
        ExitCheck::HandleByOpenat { flags, path } => {
            (number, arguments[2]) = (Sysno::openat.id() as usize, (*flags | libc::O_PATH) as u64);
            if let Some(path) = path {
                // The path and its NUL go on the stack, below the red zone, where the program keeps nothing.
                arguments[1] = registers.stack_pointer().wrapping_sub(RED_ZONE + path.len() as u64 + 1);
                task.write(arguments[1], &[path, &[0][..]].concat())?;
            }
        }
        ExitCheck::Handle | ExitCheck::Directory | ExitCheck::Pair(_) => {}
    }
    registers.set_syscall(number, arguments);
    Ok(())
}

impl Tracer {
    pub(super) fn called(&mut self, stop: Stop, task: Arc<Task>) {
        let Ok(mut registers) = stop.registers() else { return stop.kill() };
        let (number, arguments) = registers.syscall();
        // A filter of the program's own can send any call here.
        let name = Sysno::new(number).filter(|name| table::treatment(*name, &arguments) == Treatment::Trace);
        let planned = name.ok_or(Errno::NOSYS).and_then(|name| {
            match Call::new(self.session, task.clone(), name, arguments).answer()? {
                Reply::Then(exit_check) => {
                    redirect(&mut registers, &exit_check, &task).map(|()| Pending { exit_check, name, arguments })
                }
                _ => Err(Errno::NOSYS),
            }
        });
        if let Err(error) = planned {
            registers.skip_syscall(error);
        }
        let is_unchanged = planned.is_ok() && registers.syscall() == (number, arguments);
        match planned {
            _ if !is_unchanged && stop.set_registers(registers).is_err() => stop.kill(),
            Ok(pending) => {
                self.exit_checks.insert(stop.thread, pending);
                stop.resume_until_syscall_exit();
            }
            Err(_) => stop.resume(),
        }
    }

    pub(super) fn returned(&mut self, stop: Stop, task: &Task) {
        let (Some(pending), Ok(mut registers)) = (self.exit_checks.remove(&stop.thread), stop.registers()) else {
            return stop.kill();
        };
        if matches!(pending.exit_check, ExitCheck::Directory) {
            task.current.end_chdir();
        }
        if matches!(pending.exit_check, ExitCheck::Mediation | ExitCheck::HandleByOpenat { .. }) {
            registers.restore_syscall(pending.name.id() as usize, pending.arguments);
            if stop.set_registers(registers).is_err() {
                return stop.kill();
            }
        }
        let result = registers.result();
        let verdict = if result < 0 { Ok(()) } else { self.verify(&pending.exit_check, task, result as i32) };
        self.resume_if(verdict, stop, task, pending.name.name());
    }

    fn verify(&self, exit_check: &ExitCheck, task: &Task, result: i32) -> Checked<()> {
        let resolver = self.session.resolver;
        match exit_check {
            ExitCheck::Mediation => Ok(()),
            ExitCheck::Directory => resolver.may_enter(&resolver.current_directory(task)?),
            ExitCheck::Handle | ExitCheck::HandleByOpenat { .. } => {
                let object = resolver.locate(task.descriptor(result)?)?;
                if self.session.inherited.is_callers_choice(&object) {
                    Ok(())
                } else {
                    resolver.check_visible(object).map(drop)
                }
            }
            ExitCheck::Pair(address) => {
                let mut numbers = [[0; 4]; 2];
                task.read(*address, numbers.as_flattened_mut())?;
                // Another thread may have put other sockets there. Those stay unknown, and so foreign.
                let own = |number| {
                    task.descriptor(i32::from_ne_bytes(number))
                        .ok()
                        .filter(|fd| socket::peer_pid(fd.as_fd()) == Ok(task.process.id))
                };
                if let [Some(one), Some(other)] = numbers.map(own) {
                    self.session.recorder.paired(Stat::of(one)?.file_id(), Stat::of(other)?.file_id());
                }
                Ok(())
            }
        }
    }
}
