//! `~/.viminfo`, which Vim reads at each start and writes at each exit.
//!
//! As an ordinary source it would carry the label of every file that Vim has ever shown into all that Vim writes
//! later. Its histories and marks are what the user typed, as in a shell's history file. But it can also hold
//! registers: text that was yanked or deleted from a file, and that `p` puts into another. So it counts as a history
//! file only while it holds no register, and no variable.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;

use crate::supervisor::resolve::Object;
use crate::sys::file;

pub const PATH: &[u8] = b"~/.viminfo";

/// A longer file is not examined, and so is an ordinary source. That is the safe answer after an error too.
const LONGEST: u64 = 1 << 20;

pub fn holds_only_history(object: &Object) -> bool {
    let mut text = Vec::new();
    let read = file::open_for_reading(object.as_fd()).map(|fd| File::from(fd).take(LONGEST).read_to_end(&mut text));
    // A register starts with `"` and is repeated after `|3,`. A variable starts with `!`.
    let is_text = |line: &[u8]| matches!(line, [b'"' | b'!', ..] | [b'|', b'3', b',', ..]);
    matches!(read, Ok(Ok(length)) if (length as u64) < LONGEST) && !text.split(|&byte| byte == b'\n').any(is_text)
}
