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
);
