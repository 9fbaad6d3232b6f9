//! The seccomp filter, compiled from the table: a binary search for the call, then its rows in order.

use std::mem::offset_of;

use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET, BPF_W};

use crate::supervisor::syscalls::table::{ArgumentTest, ROWS, SyscallRow, Treatment};
use crate::supervisor::taint::Tracking;
use crate::sys::arch::AUDIT_ARCH;
use crate::sys::seccomp::Instruction;

const NUMBER: u32 = offset_of!(libc::seccomp_data, nr) as u32;
const ARCHITECTURE: u32 = offset_of!(libc::seccomp_data, arch) as u32;
const ARGUMENTS: u32 = offset_of!(libc::seccomp_data, args) as u32;
const UNKNOWN: u32 = libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32;

/// What the filter answers for a treatment.
pub fn action(treatment: Treatment) -> u32 {
    match treatment {
        Treatment::Allow => libc::SECCOMP_RET_ALLOW,
        Treatment::Observe | Treatment::ObserveExact | Treatment::ObserveOpens | Treatment::Mediate => {
            libc::SECCOMP_RET_USER_NOTIF
        }
        Treatment::Trace | Treatment::Report(_) => libc::SECCOMP_RET_TRACE,
        Treatment::Refuse(errno) => libc::SECCOMP_RET_ERRNO | errno as u32,
    }
}

/// Builds the BPF program for a session with this tracking.
pub fn compile(tracking: Tracking) -> Vec<Instruction> {
    let mut rows: Vec<&SyscallRow> = ROWS.iter().collect();
    rows.sort_by_key(|row| row.call.id());
    // Runs of numbers with the same code, each by its first number. x32 calls fall into the last.
    let mut runs = vec![(0, vec![answer(UNKNOWN)])];
    for rows in rows.chunk_by(|one, other| one.call == other.call) {
        let number = rows[0].call.id() as u32;
        runs.pop_if(|(first, _)| *first == number);
        let code: Vec<_> = rows.iter().flat_map(|row| row_code(row, tracking)).collect();
        if !matches!((runs.last(), &code[..]), (Some((_, last)), [only]) if last.len() == 1 && last[0].k == only.k) {
            runs.push((number, code));
        }
        runs.push((number + 1, vec![answer(UNKNOWN)]));
    }
    let start = [load(ARCHITECTURE), jump(BPF_JEQ, AUDIT_ARCH, 1, 0), answer(UNKNOWN), load(NUMBER)];
    [&start[..], &search(&runs)].concat()
}

/// A binary search on the syscall number. A conditional jump reaches 255 instructions, so a longer one uses `BPF_JA`.
fn search(runs: &[(u32, Vec<Instruction>)]) -> Vec<Instruction> {
    if let [(_, code)] = runs {
        return code.clone();
    }
    let (lower, upper) = runs.split_at(runs.len() / 2);
    let (boundary, lower, upper) = (upper[0].0, search(lower), search(upper));
    let branch = match u8::try_from(lower.len()) {
        Ok(_) => vec![jump(BPF_JGE, boundary, lower.len(), 0)],
        Err(_) => vec![jump(BPF_JGE, boundary, 0, 1), statement(BPF_JMP | BPF_JA, lower.len() as u32)],
    };
    [branch, lower, upper].concat()
}

/// Answers if every test holds, and otherwise runs on into the next row.
fn row_code(row: &SyscallRow, tracking: Tracking) -> Vec<Instruction> {
    row.condition.iter().rfold(vec![answer(action(row.treatment.under(tracking)))], |rest, (index, test)| {
        let low = ARGUMENTS + 8 * *index as u32;
        let mut code = vec![load(low)];
        match test {
            ArgumentTest::AnyBit(mask) => code.push(jump(BPF_JSET, *mask, 0, rest.len())),
            ArgumentTest::NotZero => {
                code.extend([jump(BPF_JEQ, 0, 0, 2), load(low + 4), jump(BPF_JEQ, 0, rest.len(), 0)])
            }
            ArgumentTest::OneOf { mask, values } => {
                code.push(statement(BPF_ALU | BPF_AND, *mask));
                for (value, left) in values.iter().zip((0..values.len()).rev()) {
                    code.push(jump(BPF_JEQ, *value, left, if left == 0 { rest.len() } else { 0 }));
                }
            }
        }
        [code, rest].concat()
    })
}

fn statement(code: u32, k: u32) -> Instruction {
    Instruction { code: code as u16, jt: 0, jf: 0, k }
}

fn load(offset: u32) -> Instruction {
    statement(BPF_LD | BPF_W | BPF_ABS, offset)
}

fn answer(action: u32) -> Instruction {
    statement(BPF_RET, action)
}

fn jump(comparison: u32, k: u32, if_true: usize, if_false: usize) -> Instruction {
    let short = |distance| u8::try_from(distance).expect("no row is 256 instructions long");
    Instruction { code: (BPF_JMP | comparison) as u16, jt: short(if_true), jf: short(if_false), k }
}

#[cfg(test)]
mod tests;
