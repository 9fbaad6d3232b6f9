//! The calls that nobody can do for another process. The handler checks one before, the kernel does
//! it, and we check what really came of it before the program runs again.

use std::os::fd::AsFd;
use std::sync::Arc;

use syscalls::Sysno;

use super::Tracer;
use crate::supervisor::call::{Call, Reply};
use crate::supervisor::failure::Checked;
use crate::supervisor::table::{self, Treatment};
use crate::supervisor::tasks::Task;
use crate::sys::stat::Stat;
use crate::sys::trace::{self, Registers, Stop};
use crate::sys::{self, Errno, socket};

/// In an `openat2`'s spare sixth argument, this sends it on to the listener. The table has it too.
pub const MARK: u64 = 0x6d6c_7321;

pub enum Sequel {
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
    sequel: Sequel,
    name: Sysno,
    /// The program expects to find these as it left them.
    arguments: [u64; 6],
}

/// Changes the call as its sequel asks.
fn redirect(registers: &mut Registers, sequel: &Sequel, task: &Task) -> sys::Result<()> {
    let mut arguments = trace::arguments(registers);
    match sequel {
        Sequel::Mediation => arguments[5] = MARK,
        Sequel::HandleByOpenat { flags, path } => {
            (registers.orig_rax, arguments[2]) = (libc::SYS_openat as u64, (*flags | libc::O_PATH) as u64);
            if let Some(path) = path {
                // Below the 128 bytes that a function may keep under its stack pointer.
                arguments[1] = registers.rsp.wrapping_sub(129 + path.len() as u64);
                task.write(arguments[1], &[path, &[0][..]].concat())?;
            }
        }
        Sequel::Handle | Sequel::Directory | Sequel::Pair(_) => {}
    }
    trace::set_arguments(registers, arguments);
    Ok(())
}

impl Tracer {
    pub(super) fn called(&mut self, stop: Stop, task: Arc<Task>) {
        let Ok(mut registers) = stop.registers() else { return stop.kill() };
        let (before, arguments) = (registers, trace::arguments(&registers));
        // A filter of the program's own can send any call here.
        let name = Sysno::new(registers.orig_rax as usize)
            .filter(|name| table::treatment(*name, &arguments) == Treatment::Trace);
        let planned = name.ok_or(Errno::NOSYS).and_then(|name| {
            match Call::new(self.session, task.clone(), name, arguments).answer()? {
                Reply::Then(sequel) => {
                    redirect(&mut registers, &sequel, &task).map(|()| Pending { sequel, name, arguments })
                }
                _ => Err(Errno::NOSYS),
            }
        });
        if let Err(error) = planned {
            // The kernel skips a call whose number is -1.
            registers = Registers { orig_rax: u64::MAX, rax: -i64::from(error.raw_os_error()) as u64, ..before };
        }
        let is_unchanged = (registers.orig_rax, trace::arguments(&registers)) == (before.orig_rax, arguments);
        match planned {
            _ if !is_unchanged && stop.set_registers(registers).is_err() => stop.kill(),
            Ok(pending) => {
                self.sequels.insert(stop.thread, pending);
                stop.finish_call();
            }
            Err(_) => stop.resume(),
        }
    }

    pub(super) fn returned(&mut self, stop: Stop, task: &Task) {
        let (Some(pending), Ok(mut registers)) = (self.sequels.remove(&stop.thread), stop.registers()) else {
            return stop.kill();
        };
        if matches!(pending.sequel, Sequel::Directory) {
            task.current.end_move();
        }
        if matches!(pending.sequel, Sequel::Mediation | Sequel::HandleByOpenat { .. }) {
            registers.orig_rax = pending.name.id() as u64;
            trace::set_arguments(&mut registers, pending.arguments);
            if stop.set_registers(registers).is_err() {
                return stop.kill();
            }
        }
        let verdict =
            if (registers.rax as i64) < 0 { Ok(()) } else { self.verify(&pending.sequel, task, registers.rax as i32) };
        self.resume_if(verdict, stop, task, pending.name.name());
    }

    fn verify(&self, sequel: &Sequel, task: &Task, result: i32) -> Checked<()> {
        let resolver = self.session.resolver;
        match sequel {
            Sequel::Mediation => Ok(()),
            Sequel::Directory => resolver.may_enter(&resolver.current_directory(task)?),
            Sequel::Handle | Sequel::HandleByOpenat { .. } => {
                let object = resolver.locate(task.descriptor(result)?)?;
                if self.session.handed.is_callers_choice(&object) { Ok(()) } else { resolver.admit(object).map(drop) }
            }
            Sequel::Pair(address) => {
                let mut numbers = [[0; 4]; 2];
                task.read(*address, numbers.as_flattened_mut())?;
                // Another thread may have put other sockets there. Those stay unknown, and so foreign.
                let own = |number| {
                    task.descriptor(i32::from_ne_bytes(number))
                        .ok()
                        .filter(|fd| socket::peer_process(fd.as_fd()) == Ok(task.process.id))
                };
                if let [Some(one), Some(other)] = numbers.map(own) {
                    self.session.recorder.paired(Stat::of(one)?.identity(), Stat::of(other)?.identity());
                }
                Ok(())
            }
        }
    }
}
