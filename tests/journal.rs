//! The journal's size limits, and `mls doctor` on a journal that cannot be read or written.

mod common;

cases!("journal-limits.sh":
    a_huge_command_line_leaves_the_journal_whole,
    doctor_finds_a_damaged_journal,
    doctor_finds_a_full_disk,
);
