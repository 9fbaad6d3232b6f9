//! `--provenance opens`, and what the supervisor forgets to bound its memory.

mod common;

mod opens {
    crate::cases!("opens.sh":
        random_programs_miss_nothing,
        every_route_is_followed,
        only_what_a_process_has_had_open_counts,
        nothing_typed_is_missed,
        a_file_that_changes_while_it_is_open,
        many_files_take_few_fds,
        a_seal_follows,
        a_memfd_that_is_opened_again_keeps_its_seal,
        a_memfd_that_is_run_gives_its_seal,
        a_seal_stays_off_the_network,
        a_seal_stays_out_of_sockets_in_the_tree,
        no_seal_goes_on_a_file_that_is_read_unobserved,
        no_open_without_a_record,
        labels_are_enforced,
    );
}

mod forgetting {
    crate::cases!("forgetting.sh":
        an_idle_file_is_read_anew,
        what_is_open_or_in_flight_outlasts_the_sweeps,
        lock_files_go_with_their_last_session,
    );
}
