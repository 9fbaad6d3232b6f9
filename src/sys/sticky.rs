//! The kernel's guards in sticky directories. It applies them during a lookup, and we do the lookups.

use rustix::fs::FileType;

use super::stat::Stat;

fn setting(name: &str) -> u32 {
    std::fs::read_to_string(format!("/proc/sys/fs/protected_{name}")).map_or(1, |text| text.trim().parse().unwrap_or(1))
}

/// Whether a third party has put `entry` into a sticky directory.
fn is_planted(directory: &Stat, entry: &Stat) -> bool {
    directory.permissions() & 0o1000 != 0
        && entry.uid() != directory.uid()
        && entry.uid() != rustix::process::geteuid().as_raw()
}

pub fn forbids_following(directory: &Stat, link: &Stat) -> bool {
    directory.permissions() & 0o002 != 0 && is_planted(directory, link) && setting("symlinks") > 0
}

/// Whether `O_CREAT` may not open what is already there.
pub fn forbids_creating(directory: &Stat, existing: &Stat) -> bool {
    if !is_planted(directory, existing) {
        return false;
    }
    let level = match existing.kind() {
        FileType::RegularFile => setting("regular"),
        FileType::Fifo => setting("fifos"),
        _ => 1,
    };
    level > 0 && directory.permissions() & 0o002 != 0 || level > 1 && directory.permissions() & 0o020 != 0
}
