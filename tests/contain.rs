//! The labels hold on every route, against a program that tries to get around them.

mod common;

mod files {
    crate::cases!("contain/files.sh":
        links_lead_to_the_files_own_label,
        magic_links_are_checked_as_new_accesses,
        a_read_only_descriptor_changes_nothing_below,
        truncation_is_a_write,
        a_rename_needs_both_objects_at_the_sessions_label,
        what_leaves_a_labelled_directory_keeps_its_label,
        a_second_name_in_a_lower_directory_gets_no_higher_content,
        programs_and_their_interpreters_are_read,
        a_crash_leaves_no_core,
        a_watcher_hears_only_the_names_that_it_dominates,
        a_strict_directory_takes_entries_at_its_own_label,
        categories_must_all_be_held,
        labels_count_outside_the_tree,
        other_trees_are_closed,
        the_trees_state_is_out_of_reach,
        our_attributes_cannot_be_changed,
        a_label_that_does_not_parse_closes_the_object,
        mls_label_counts_at_once,
        setfattr_counts_at_once,
        a_file_that_was_read_is_asked_for_its_label_again,
        a_refused_open_opens_nothing,
        a_handle_does_not_tell_a_higher_objects_name,
        a_label_set_outside_the_tree_counts_at_once,
        the_trees_state_cannot_be_handed_in,
        a_creation_that_fails_leaves_nothing,
        status_does_not_tell_a_name_that_a_higher_session_gave,
    );
}

mod races {
    crate::cases!("contain/races.sh":
        open,
        open_of_a_handle,
        chdir,
        exec_of_a_script,
        exec_of_a_program,
        connect,
        sendmsg,
        bind,
        nothing_is_seen_before_it_has_its_label,
        a_link_keeps_its_label_while_it_is_removed,
        a_race_that_is_won_ends_the_whole_session,
    );
}

mod neighbours {
    crate::cases!("contain/neighbours.sh":
        signals_stay_in_the_session,
        no_process_reaches_into_another,
        proc_shows_only_the_session,
        ipc_objects_and_scratch_space_are_each_sessions_own,
        each_label_has_its_own_home,
        key_rings_are_absent,
        a_fifo_is_written_at_its_label_and_read_above,
        a_socket_file_is_reached_only_at_its_label,
        the_hosts_unix_sockets_are_closed_even_with_the_network,
        the_hosts_network_needs_the_option_and_the_label,
        nothing_is_pushed_into_the_callers_terminal,
        a_handed_descriptor_is_checked_at_the_start,
        a_handed_descriptor_grants_no_more_than_it_was_opened_for,
        a_handed_socket_reaches_nothing_new,
        a_message_queue_works_within_a_session,
        proc_lists_none_of_the_hosts_ipc_objects,
    );
}

mod seals {
    crate::cases!("contain/seals.sh":
        it_reaches_no_other_session,
        a_failed_connect_does_not_make_a_peer_the_sessions_own,
        an_address_that_the_kernel_ignores_does_not_count,
        it_follows_a_mapping_into_another_session,
        a_socket_with_a_sealed_write_under_way_is_not_connected_outward,
        a_thread_gets_no_network_socket_to_swap_in,
        a_failed_connect_does_not_hide_the_peer_that_stays,
        it_follows_a_mapping_over_exec,
        it_follows_a_mapping_into_a_link,
        it_follows_a_mapping_into_an_attribute,
    );
}

mod supervisor {
    crate::cases!("contain/supervisor.sh":
        the_supervisor_cannot_be_signalled,
        a_filter_of_the_programs_own_lets_nothing_through,
        the_session_dies_with_the_supervisor,
        a_flood_of_refusals_leaves_a_bounded_journal,
        the_longest_lookups_end,
        a_program_is_not_told_of_a_sandbox_that_would_not_hold,
        a_terminal_does_not_signal_the_supervisor,
        failed_execs_cost_the_supervisor_little,
        senseless_arguments_harm_nobody,
        the_longest_message_ends,
        blocked_calls_do_not_starve_the_others,
    );
}
