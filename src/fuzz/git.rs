//! The target for Git's index, which a session can write and `mls label` reads.

use super::FuzzTarget;
use crate::officer::git::index::paths;

pub const GIT_INDEX: FuzzTarget = FuzzTarget { name: "git-index", check, seeds };

/// No path holds a NUL, and each takes an entry's worth of input.
fn check(input: &[u8]) -> bool {
    let Some(paths) = paths(input) else { return false };
    assert!(paths.len() <= input.len() / 62 && paths.iter().all(|path| !path.contains(&0)));
    true
}

fn seeds() -> Vec<Vec<u8>> {
    let entry = |length: u8, rest: &[u8]| [&[0; 61][..], &[length], rest].concat();
    let padded = [b"DIRC\0\0\0\x02\0\0\0\x01", &entry(3, b"a/b\0\0\0\0\0\0\0")[..]].concat();
    let compressed = [b"DIRC\0\0\0\x04\0\0\0\x02", &entry(3, b"\0a/b\0")[..], &entry(3, b"\x01c\0")].concat();
    vec![padded, compressed]
}
