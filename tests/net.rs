//! Labels of hosts, the relay and published ports. Each case runs in a network namespace of its own.

mod common;

cases!("net.sh":
    a_name_is_reached_at_its_labels_and_on_its_port,
    a_label_holds_under_every_spelling,
    unlisted_hosts_keep_udp_at_their_label,
    nothing_else_leaves,
    a_wildcard_leads_to_no_private_address,
    no_other_address_leads_to_a_closed_port_of_the_machine,
    a_client_hello_names_only_the_listed_server,
    unmodified_clients_work,
    what_a_host_sent_is_public_and_names_it,
    seals_keep_off_every_host,
    connect_ends_as_the_hosts_does,
    no_byte_is_lost,
    the_loopback_is_the_machines_unless_the_session_listens,
    a_session_sees_its_own_ports,
    a_published_port_is_a_host_at_the_sessions_label,
    a_session_with_the_hosts_sockets_can_publish_and_visit,
    a_connection_begun_before_a_port_is_published_is_refused,
);
