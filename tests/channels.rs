//! Less obvious channels between processes: each flow is recorded, or does not happen.

mod common;

crate::cases!("channels.sh":
    error_queue,
    netlink_error,
    queue_notification,
    siginfo,
    resource_limits,
    settings_of_an_ipc_object,
    what_is_not_followed_is_refused,
    an_inherited_acl,
    a_socket_bound_during_a_read,
    here_documents,
    a_self_pipe_and_a_temporary_file_add_no_words,
    the_memory_of_a_thread_that_has_ended,
    what_a_vfork_child_leaves_behind,
    a_page_spliced_onwards,
);
