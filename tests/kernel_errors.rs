//! What the supervisor does when one of its own syscalls fails.

mod common;

cases!("kernel-errors.sh":
    inherited_fds_that_cannot_be_listed_stop_the_start,
    capabilities_that_cannot_be_raised_end_the_session,
);
