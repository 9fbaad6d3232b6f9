//! The journal while sessions write it: what survives a failure, and how it grows.

mod common;

mod crash {
    crate::cases!("crash.sh":
        killed_at_seeded_points,
        a_lost_tail,
        a_full_disk,
        a_limit_on_the_size_of_files,
        a_lost_tail_about_a_link,
        an_attribute_waits_for_its_record,
    );
}

mod growth {
    crate::cases!("growth.sh":
        small_writes,
        small_writes_through_a_pipe,
        a_long_conversation,
        one_file_read_again_and_again,
        a_start_does_not_read_the_history,
    );
}

mod unrecorded {
    crate::cases!("unrecorded.sh":
        no_read_past_a_file_size_limit,
        no_read_on_a_full_disk,
        the_seal_guard_fails_closed,
    );
}
