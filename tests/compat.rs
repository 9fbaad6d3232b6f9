//! Programs that depend on what a session's namespaces change, and `--add-dir`.

mod common;

cases!("compat.sh":
    a_message_names_its_sender,
    chromium_renders_a_page,
    another_id_is_not_permitted,
);
