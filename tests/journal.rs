//! The journal: its size limits, damage and repair, its index, and archiving.

mod common;

cases!("journal-limits.sh":
    a_huge_command_line_leaves_the_journal_whole,
    doctor_finds_a_damaged_journal,
    doctor_finds_a_full_disk,
);

mod repair {
    crate::cases!("repair.sh":
        what_the_damage_could_touch_stays_and_the_rest_is_lowered,
        no_lost_line_lets_a_secret_down,
        a_lost_read_frees_no_pasted_line,
        a_lost_raise_still_counts,
        a_journal_that_no_session_can_append_to_is_repaired,
        a_running_session_goes_on_in_the_repaired_journal,
        a_session_warns_of_damage,
        an_expected_hash_finds_a_journal_cut_short,
        an_undo_counts_what_an_interrupted_run_had_lowered,
    );
}

mod history {
    crate::cases!("history.sh":
        a_query_does_not_read_the_history,
        a_program_cannot_have_the_history_read_again_and_again,
        the_index_is_closed_and_disposable,
        an_index_from_before_a_raise_lowers_nothing,
        a_query_finds_a_source_that_was_moved_and_raised,
        the_index_survives_a_kill,
        an_archive_takes_the_history_and_leaves_the_evidence,
        a_running_session_keeps_what_it_holds_over_an_archive,
        an_archive_can_leave_the_recent_past,
    );
}
