//! Labelling by hand, spills, and the commands that read the journal.

mod common;

cases!("officer.sh":
    a_directory_takes_its_entries_up_but_not_down,
    broken_marks_are_repaired,
    labels_go_outside_the_tree_but_not_on_its_state,
    a_spill_raises_what_was_made_from_it,
    a_trace_names_files_and_commands,
    the_log_has_filters,
    a_damaged_journal_leaves_every_file_public,
    other_tools_load_the_exports,
    a_session_is_told_only_what_it_dominates,
    status_tells_what_the_shell_has_read,
);
