//! The fds that a session inherits from its caller.

mod common;

cases!("inherited.sh": a_file_opened_for_appending_keeps_what_it_holds);
