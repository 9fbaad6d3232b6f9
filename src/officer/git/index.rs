//! The paths in a Git index: see gitformat-index(5).
//!
//! `git ls-files` would list them too, but it obeys the repository's configuration, which a session may have
//! written, and `core.fsmonitor` there names a program for it to run.

/// The times, ids, mode and size with which an entry starts.
const STAT_LENGTH: usize = 40;
const EXTENDED_FLAG: u8 = 0x40;
const LENGTH_MASK: usize = 0xfff;

/// `None` if it is no index of version 2, 3 or 4.
pub fn paths(index: &[u8]) -> Option<Vec<Vec<u8>>> {
    // The index does not say whether its object ids are SHA-1 or SHA-256.
    [20, 32].into_iter().find_map(|id_length| paths_with(index, id_length))
}

fn paths_with(index: &[u8], id_length: usize) -> Option<Vec<Vec<u8>>> {
    let (version, rest) = index.strip_prefix(b"DIRC")?.split_first_chunk()?;
    let (count, mut rest) = rest.split_first_chunk()?;
    let version = Some(u32::from_be_bytes(*version)).filter(|version| (2..=4).contains(version))?;
    let mut paths: Vec<Vec<u8>> = Vec::new();
    for _ in 0..u32::from_be_bytes(*count) {
        let (flags, after) = rest.get(STAT_LENGTH + id_length..)?.split_first_chunk::<2>()?;
        let mut after = if flags[0] & EXTENDED_FLAG == 0 { after } else { after.get(2..)? };
        // Version 4 says how much of the previous path to drop, and gives only what follows.
        let previous = paths.last().map_or(&[][..], |path| path);
        let kept = if version == 4 { previous.len().checked_sub(varint(&mut after)?)? } else { 0 };
        let (end, after) = after.split_at(memchr::memchr(0, after)?);
        let path = [&previous[..kept], end].concat();
        if path.len() >= LENGTH_MASK || path.len() != usize::from(u16::from_be_bytes(*flags)) & LENGTH_MASK {
            return None;
        }
        // Before version 4, one to eight NULs pad an entry to a multiple of eight bytes.
        let used = rest.len() - after.len();
        rest = rest.get(if version == 4 { used + 1 } else { (used + 8) & !7 }..)?;
        paths.push(path);
    }
    Some(paths)
}

/// The offset encoding of gitformat-pack(5).
fn varint(rest: &mut &[u8]) -> Option<usize> {
    let mut value = 0usize;
    loop {
        let byte = *rest.split_off_first()?;
        value |= usize::from(byte & 0x7f);
        if byte & 0x80 == 0 {
            return Some(value);
        }
        value = value.checked_add(1)?.checked_mul(128)?;
    }
}
