//! Programs that depend on what a session's namespaces change, and `--add-dir`.

mod common;

cases!("compat.sh":
    a_message_names_its_sender,
    chromium_renders_a_page,
    another_id_is_not_permitted,
    variables_name_the_terminal,
    a_variable_opens_no_other_terminal,
    gpg_asks_for_a_passphrase,
    sigpipe_is_as_the_caller_left_it,
    gpg_passes_over_the_hosts_agent,
    a_pid_file_holds_in_another_session,
    one_postgresql_server_for_a_data_directory,
);

mod added {
    crate::cases!("added.sh":
        a_linked_worktree_commits,
        the_rules_for_git_cover_it,
        labels_hold_there,
        what_a_rule_labels_keeps_its_label_for_other_trees,
        odef_covers_what_was_made_there,
        an_added_git_directory_is_a_unit,
        what_cannot_be_added,
        no_session_sheds_the_rules_there,
    );
}
