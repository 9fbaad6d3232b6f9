//! `execve`. Only the kernel can do it, and it looks the path up again. So we check the program and
//! its interpreters before, and the tracer verifies what was really loaded before any of it runs.

use std::os::fd::AsFd;

use rustix::fs::{major, minor};

use crate::policy::Rule;
use crate::supervisor::resolve::{Object, Zone};
use crate::supervisor::runtime::Session;
use crate::supervisor::syscalls::call::{Call, Reply};
use crate::supervisor::taint::shortened;
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};
use crate::text::Text;

/// The kernel's limits: on scripts that run scripts, on a `#!` line, on one argument and on all.
const DEEPEST: usize = 5;
const FIRST_LINE: usize = 256;
const LONGEST_ARGUMENT: usize = 128 << 10;
const ALL_ARGUMENTS: usize = 6 << 20;
const AT_EXECVE_CHECK: i32 = 0x10000;

/// What an exec must turn out to have loaded.
pub struct Expected {
    /// The scripts, if any, and then the binary.
    programs: Vec<Object>,
    loader: Option<Object>,
    /// As the journal gets them.
    arguments: Vec<Text>,
    /// The hash of those that the binary gets. A script's first line ends up here, so another script would show.
    command_line: blake3::Hash,
}

fn runnable(session: &Session, program: &Object) -> Checked<()> {
    program.readable(&session.resolver.subject)?;
    if program.zone() == Zone::Unlocated {
        return Err(program.refusal(Rule::System));
    }
    require(program.stat.is_file(), if program.stat.is_link() { Errno::LOOP } else { Errno::ACCESS })?;
    sys::raw::access(program.as_fd(), libc::X_OK)?;
    session.resolver.note_opened(program);
    session.recorder.prepare_to_use(program, true)
}

/// The interpreter and its argument, from a script's first bytes.
fn interpreter(start: &[u8]) -> Option<Vec<Vec<u8>>> {
    let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t');
    let line = start[..start.len().min(FIRST_LINE - 1)].strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let line = &line[line.iter().position(|byte| !is_blank(byte))?..=line.iter().rposition(|byte| !is_blank(byte))?];
    let line = line.split(|&byte| byte == 0).next()?;
    let (name, rest) = line.split_at(line.iter().position(is_blank).unwrap_or(line.len()));
    let argument = rest.iter().position(|byte| !is_blank(byte)).map(|at| rest[at..].to_vec());
    Some([name.to_vec()].into_iter().chain(argument).collect())
}

/// The dynamic loader that a 64-bit ELF file names.
fn loader(reader: impl AsFd, header: &[u8]) -> Option<Vec<u8>> {
    let number = |bytes: &[u8], at: usize, size: usize| {
        Some(bytes.get(at..at + size)?.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    };
    let read = |offset, length: u64| {
        let mut bytes = vec![0; length.min(1 << 16) as usize];
        rustix::io::pread(&reader, &mut bytes, offset).ok().map(|_| bytes)
    };
    let segments = read(number(header, 32, 8)?, number(header, 56, 2)? * 56)?;
    let segment = segments.chunks(56).find(|segment| number(segment, 0, 4) == Some(libc::PT_INTERP.into()))?;
    read(number(segment, 8, 8)?, number(segment, 32, 8)?)?.split(|&byte| byte == 0).next().map(<[u8]>::to_vec)
}

fn read_arguments(call: &Call, mut list: u64) -> Checked<Vec<Vec<u8>>> {
    let (mut arguments, mut total) = (Vec::new(), 0);
    while list != 0 {
        let [address @ (1..)] = call.words(list)? else { break };
        arguments.push(call.task.read_string(address, LONGEST_ARGUMENT, Errno::TOOBIG)?);
        total += arguments[arguments.len() - 1].len() + 9;
        require(total <= ALL_ARGUMENTS, Errno::TOOBIG)?;
        list += 8;
    }
    Ok(if arguments.is_empty() { vec![Vec::new()] } else { arguments })
}

/// `first` is the index of the path among the arguments.
pub fn check(call: &Call, directory: i32, first: usize, flags: i32) -> Checked<Reply> {
    require(flags & !(libc::AT_EMPTY_PATH | libc::AT_SYMLINK_NOFOLLOW | AT_EXECVE_CHECK) == 0, Errno::INVAL)?;
    let path = call.path(call.word(first))?;
    let mut program = match path.is_empty() && flags & libc::AT_EMPTY_PATH != 0 {
        true => call.held(directory)?,
        false => call.find(directory, &path, flags & libc::AT_SYMLINK_NOFOLLOW == 0)?.existing()?,
    };
    runnable(call.session, &program)?;
    if flags & AT_EXECVE_CHECK != 0 {
        return Ok(Reply::Value(0));
    }
    let mut name = match &path[..] {
        _ if directory == libc::AT_FDCWD || path.starts_with(b"/") => path,
        [] => format!("/dev/fd/{directory}").into_bytes(),
        path => [format!("/dev/fd/{directory}/").as_bytes(), path].concat(),
    };
    let arguments = read_arguments(call, call.word(first + 1))?;
    let (mut programs, mut before) = (Vec::new(), Vec::new());
    let loader = loop {
        let reader = file::open_for_reading(program.as_fd())?;
        let mut start = [0; FIRST_LINE];
        let length = rustix::io::pread(&reader, &mut start, 0)?;
        programs.push(program);
        if start.starts_with(b"\x7fELF\x02") {
            break loader(&reader, &start)
                .map(|path| call.find(libc::AT_FDCWD, &path, true)?.existing())
                .transpose()?;
        }
        // Other formats would be run by an interpreter that we cannot foresee.
        let words = interpreter(&start[..(length + 1).min(FIRST_LINE)])
            .filter(|words| !words[0].is_empty())
            .ok_or(Errno::NOEXEC)?;
        require(programs.len() <= DEEPEST, Errno::LOOP)?;
        program = call.find(libc::AT_FDCWD, &words[0], true)?.existing()?;
        runnable(call.session, &program)?;
        // The interpreter, its argument and the script's name take the place of the first argument.
        let script = std::mem::replace(&mut name, words[0].clone());
        before = words.into_iter().chain([script]).chain(before.into_iter().skip(1)).collect();
    };
    loader.iter().try_for_each(|loader| runnable(call.session, loader))?;
    let given = before.iter().chain(arguments.iter().skip(usize::from(!before.is_empty())));
    let command_line =
        given.fold(&mut blake3::Hasher::new(), |hasher, argument| hasher.update(argument).update(&[0])).finalize();
    if call.task.id != call.task.process.id {
        // It is about to get another id, under which nobody would untie it.
        call.session.affinity.unpin();
    }
    *call.task.exec.lock() = Some(Expected { programs, loader, arguments: shortened(&arguments), command_line });
    Ok(Reply::Proceed)
}

/// Call when the kernel has loaded a program, which has not yet run.
pub(in crate::supervisor) fn verify(session: &Session, task: &Task, expected: Option<Expected>) -> Checked<()> {
    let Expected { mut programs, loader, arguments, command_line } = expected.ok_or(Errno::PERM)?;
    if blake3::hash(&task.report("cmdline")?) != command_line {
        return Err(programs[0].refusal(Rule::Process));
    }
    let mut binary = Stat::at(task.directory()?, c"exe", rustix::fs::AtFlags::empty())?;
    // It may have been replaced in good faith, so another one is judged by its own label.
    if programs.last().is_none_or(|program| program.stat.file_id() != binary.file_id()) {
        let actual = session.resolver.locate(task.linked("exe")?)?;
        runnable(session, &actual)?;
        binary = actual.stat;
        programs.push(actual);
    }
    programs.extend(loader);
    let maps = task.report("maps")?;
    for line in maps.split(|&byte| byte == b'\n') {
        let fields: Vec<_> = line.splitn(6, |&byte| byte == b' ').collect();
        let [_, _, _, device, inode, path] = fields[..] else { continue };
        let has_inode = |stat: &Stat| inode == stat.file_id().inode.to_string().as_bytes();
        let is = |stat: &Stat| {
            has_inode(stat) && device == format!("{:02x}:{:02x}", major(stat.device()), minor(stat.device())).as_bytes()
        };
        if inode == b"0" || is(&binary) || programs.iter().any(|program| is(&program.stat)) {
            continue;
        }
        // Btrfs and overlays give other numbers here than to `stat`. Nobody in a session can change a path in the system.
        let mapped = session.resolver.locate(session.resolver.handle_at(path.trim_ascii_start())?)?;
        require(mapped.zone() == Zone::System || has_inode(&mapped.stat), Errno::PERM)?;
        runnable(session, &mapped)?;
        if !programs.iter().any(|program| program.stat.file_id() == mapped.stat.file_id()) {
            programs.push(mapped);
        }
    }
    session.recorder.executed(task, &programs, arguments)
}
