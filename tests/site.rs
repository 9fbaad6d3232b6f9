//! Site trees: clearances, sudo and sshd. These need root, and change none of the machine's accounts.

mod common;

use common::World;

fn run_case(file: &str, name: &str) {
    if !common::is_root_for(name) {
        return;
    }
    World::new(None).run(&format!(
        r#"SNIPPETS='{}/docs/snippets' exec unshare --mount --pid --fork --kill-child --mount-proc bash -c \
           '. "$FIXTURES/prelude.sh"; . "$FIXTURES/cases/{file}"; set_up_site; case_{name}'"#,
        env!("CARGO_MANIFEST_DIR")
    ));
}

cases!("site.sh" by run_case =>
    a_session_has_the_users_ids_and_no_more,
    permissions_access_lists_and_sticky_directories_hold,
    a_clearance_bounds_the_label,
    a_new_account_does_not_inherit_a_clearance,
    an_ordinary_login_reaches_nothing,
    a_tree_that_users_could_enter_or_replace_is_refused,
    a_failed_group_lookup_refuses_the_tree,
    a_demotion_ends_the_sessions_above_it,
    a_demotion_ends_a_stopped_session,
    no_session_slips_past_a_demotion,
    sudo_starts_the_users_own_session,
    sudo_takes_no_other_tree_and_makes_none,
    ssh_asks_for_a_label_and_runs_commands,
    files_are_copied_with_internal_sftp,
    files_are_copied_with_an_sftp_server,
    pids_are_told_and_no_directory_is_added,
    names_keep_seals_and_rules_cover_the_accounts_home,
    thirty_two_sessions_share_a_tree,
);

mod reviewers {
    crate::cases!("reviewers.sh" by super::run_case =>
        two_other_people_approve,
        nothing_above_a_clearance_shows,
        an_approval_ends_with_its_givers_clearance,
        the_rule_gives_three_commands_in_site_trees,
        a_user_learns_their_own_labels,
    );
}

mod caller {
    crate::cases!("caller.sh" by super::run_case =>
        a_callers_socket_gets_no_peer_and_no_fd,
        links_in_the_home_show_no_hidden_names,
        links_in_the_home_choose_no_label_in_the_tree,
        a_home_that_is_a_link_is_followed_as_its_user,
        a_copy_up_has_only_the_users_access,
        an_o_path_fd_grants_nothing,
        the_kernel_baseline_weakens_nothing,
        limits_signals_and_umask_are_the_commands_alone,
    );
}
