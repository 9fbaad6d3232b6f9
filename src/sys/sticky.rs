//! The `fs.protected_symlinks`, `protected_fifos` and `protected_regular` sysctls. See proc_sys_fs(5).
//!
//! They stop one user from trapping another with a link or a file in a sticky directory such as `/tmp`.
//! The kernel applies them during a path walk. The supervisor walks paths itself, so it must apply them too.

use rustix::fs::{FileType, Mode};

use super::stat::Stat;

/// A sysctl that cannot be read counts as 2, the strictest value.
fn protection_level(name: &str) -> u32 {
    let text = std::fs::read_to_string(format!("/proc/sys/fs/protected_{name}"));
    text.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(2)
}

fn has_mode(stat: &Stat, bits: Mode) -> bool {
    Mode::from_raw_mode(stat.permissions()).contains(bits)
}

/// Whether `directory` is sticky, and `entry` belongs neither to its owner nor to us.
fn is_third_party_entry(directory: &Stat, entry: &Stat) -> bool {
    has_mode(directory, Mode::SVTX)
        && entry.uid() != directory.uid()
        && entry.uid() != rustix::process::geteuid().as_raw()
}

/// Whether the kernel's `may_follow_link` would refuse.
pub fn forbids_following(directory: &Stat, link: &Stat) -> bool {
    has_mode(directory, Mode::WOTH) && is_third_party_entry(directory, link) && protection_level("symlinks") > 0
}

/// Whether the kernel's `may_create_in_sticky` would refuse an `O_CREAT` open of what already exists.
pub fn forbids_creating(directory: &Stat, existing: &Stat) -> bool {
    if !is_third_party_entry(directory, existing) {
        return false;
    }
    let level = match existing.kind() {
        FileType::RegularFile => protection_level("regular"),
        FileType::Fifo => protection_level("fifos"),
        _ => 1,
    };
    level > 0 && has_mode(directory, Mode::WOTH) || level > 1 && has_mode(directory, Mode::WGRP)
}
