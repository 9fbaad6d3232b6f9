//! The ODI of what programs write: never below what it holds, and no higher than the rules say.

mod common;

mod evidence {
    crate::cases!("flow.sh":
        copies,
        copies_of_own_files,
        a_near_copy_is_none,
        authored,
        words_among_data,
        typed_text_ends_at_exec,
        typed_on_the_terminal,
        history,
        derived,
        categories_are_joined,
        edited,
        opened_but_not_written,
        starting_afresh,
        held_descriptors_move_nothing,
        arguments_and_environment,
        threads,
        vfork,
        a_spawned_program_does_not_reach_its_parent,
        programs_raise_results,
        listings_raise_results,
        another_process_in_proc,
        scratch_space_and_home_launder_nothing,
        an_attribute_is_content,
        the_network,
        without_provenance,
        a_pipe_outlasts_many_others,
        dotfiles_launder_nothing,
        a_program_in_memory,
        copy_of_a_file_just_edited,
        the_name_of_a_process_that_has_ended,
    );
}

mod routes {
    crate::cases!("routes.sh":
        pipes,
        fifos,
        socket_pairs,
        sockets_in_the_tree,
        sockets_in_scratch_space,
        abstract_sockets,
        loopback,
        passed_descriptors,
        moves_within_the_kernel,
        counters,
        sysv_ipc,
        terminals,
        files_held_open,
        files_by_name,
        file_mappings,
        anonymous_mappings,
        mappings_beside_reads_and_writes,
        link_targets,
        page_lent_to_a_pipe,
        posix_queues,
        memory_files,
        attributes_of_files,
        attributes,
        a_fifo_made_again,
        an_address_bound_again,
    );
}

mod identity {
    crate::cases!("identity.sh":
        renames,
        rename_while_open,
        hard_links,
        a_file_that_is_named_last,
        a_removed_file_is_still_read,
        inodes_used_again,
        a_restored_backup,
        changed_outside,
        changed_outside_between_two_reads,
        a_fifo_fed_from_outside,
        a_fifo_between_sessions,
        a_socket_between_sessions,
        two_sessions_write_one_file,
        a_writer_that_outlasts_a_fresh_start,
        reading_what_another_session_writes,
        mapping_what_another_session_writes,
        reading_what_a_running_session_has_finished,
        changed_outside_while_open,
    );
}

mod seals {
    crate::cases!("seals.sh":
        through_a_shell,
        by_each_route,
        through_threads,
        a_session_that_dominates_it_needs_none,
        not_onto_the_network,
    );
}

mod tools {
    crate::cases!("tools.sh":
        filters,
        python,
        node,
        perl,
        git,
        reading_a_repository,
        tar,
        make,
        vim,
        sqlite,
        recursive_copies,
        a_terminal_of_its_own,
    );
}
