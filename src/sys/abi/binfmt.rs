//! The headers by which `execve` chooses an interpreter: an ELF file's `PT_INTERP`, and a script's `#!` line.
//!
//! The result only predicts what the kernel will load. The supervisor checks the prediction before
//! the exec and what was really loaded after it, so a wrong one can kill a program but not let it run.

use object::elf::{ELFCLASS64, ELFMAG, FileHeader64, PT_INTERP, ProgramHeader64};
use object::{NativeEndian, pod};

use super::until_nul;
use crate::sys::arch::ELF_MACHINE;
use crate::sys::{Errno, Result};

/// `BINPRM_BUF_SIZE`: how much of a file the kernel reads to tell its format.
const HEADER_SIZE: usize = 256;
/// The kernel refuses a table of program headers that is larger than this.
const LARGEST_READ: u64 = 1 << 16;

#[derive(Debug, PartialEq, Eq)]
pub enum Executable {
    /// A 64-bit ELF file for this processor. A statically linked one names no dynamic loader.
    Elf { loader: Option<Vec<u8>> },
    /// All that follows the interpreter on the `#!` line is one argument.
    Script { interpreter: Vec<u8>, argument: Option<Vec<u8>> },
}

/// Tells a file's format. `pread` fills a buffer from an offset in the file, and returns how much it filled.
///
/// Any other format is `ENOEXEC`: `binfmt_misc` would run it with an interpreter that we cannot predict.
pub fn parse(pread: impl Fn(&mut [u8], u64) -> Result<usize>) -> Result<Executable> {
    // The kernel pads a short file with zeroes too.
    let mut start = [0; HEADER_SIZE];
    let length = pread(&mut start, 0)?;
    match pod::from_bytes::<FileHeader64<NativeEndian>>(&start) {
        Ok((header, _)) if is_native(header) => Ok(Executable::Elf { loader: elf_loader(header, pread) }),
        // One NUL of the padding is kept: it ends a line that has no newline, with its trailing blanks intact.
        _ => script(&start[..(length + 1).min(HEADER_SIZE - 1)]).ok_or(Errno::NOEXEC),
    }
}

fn is_native(header: &FileHeader64<NativeEndian>) -> bool {
    let machine = header.e_machine.get(NativeEndian);
    (header.e_ident.magic, header.e_ident.class, machine.0) == (ELFMAG, ELFCLASS64, ELF_MACHINE)
}

/// The path in the first `PT_INTERP` segment. If that cannot be read, the kernel fails the exec with its own error.
fn elf_loader(header: &FileHeader64<NativeEndian>, pread: impl Fn(&mut [u8], u64) -> Result<usize>) -> Option<Vec<u8>> {
    type ProgramHeader = ProgramHeader64<NativeEndian>;
    let read = |offset: u64, length: u64| {
        let mut bytes = vec![0; length.min(LARGEST_READ) as usize];
        pread(&mut bytes, offset).ok().map(|_| bytes)
    };
    let count = u64::from(header.e_phnum.get(NativeEndian));
    let table = read(header.e_phoff.get(NativeEndian), count * size_of::<ProgramHeader>() as u64)?;
    let (segments, _) =
        pod::slice_from_bytes::<ProgramHeader>(&table, table.len() / size_of::<ProgramHeader>()).ok()?;
    let segment = segments.iter().find(|segment| segment.p_type.get(NativeEndian) == PT_INTERP)?;
    let path = read(segment.p_offset.get(NativeEndian), segment.p_filesz.get(NativeEndian))?;
    Some(until_nul(&path).to_vec())
}

/// Splits a `#!` line as the kernel's `load_script` does.
fn script(start: &[u8]) -> Option<Executable> {
    let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t');
    let is_text = |byte: &u8| !is_blank(byte);
    let line = start.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let line = until_nul(&line[line.iter().position(is_text)?..=line.iter().rposition(is_text)?]);
    let (interpreter, rest) = line.split_at(line.iter().position(is_blank).unwrap_or(line.len()));
    let argument = rest.iter().position(is_text).map(|at| rest[at..].to_vec());
    (!interpreter.is_empty()).then(|| Executable::Script { interpreter: interpreter.to_vec(), argument })
}
