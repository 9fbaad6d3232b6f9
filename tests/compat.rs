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
);
