//! Release on request in a personal tree, and the audit trail. `site.rs` has the reviewers of a site tree.

mod common;

cases!("requests.sh":
    the_owner_reviews_and_approves,
    a_review_has_the_second_looks_findings,
    a_rejection_reaches_the_user,
    every_change_voids_it,
    a_stand_in_voids_it,
    an_unfinished_file_must_not_change,
    reading_a_file_does_not_void_it,
    an_open_writer_delays_it,
    no_session_answers_one,
    a_request_has_its_sessions_label,
    only_lowering_of_ones_own_files_is_asked_for,
    directories_are_lowered_as_odef_does,
    a_file_in_the_home_moves_to_the_lower_home,
    the_seal_goes_too,
    what_users_wrote_is_escaped,
    bad_review_keys_are_named,
);

mod audit {
    /// The cases get the shipped unit and the manual's page, so that they run what those say.
    fn run_case(file: &str, name: &str) {
        let quoted = |text: &str| format!("'{}'", text.replace('\'', r"'\''"));
        let unit = quoted(include_str!("../docs/snippets/mls-audit.service"));
        let manual = quoted(include_str!("../docs/audit.md"));
        for user in crate::common::users() {
            let script = format!("UNIT={unit} MANUAL={manual}; . \"$FIXTURES/cases/{file}\"; set_up; case_{name}");
            crate::common::World::new(user).run(&script);
        }
    }

    crate::cases!("audit.sh" by run_case =>
        json_has_the_documented_fields,
        follow_prints_each_record_once_as_it_comes,
        follow_ends_with_its_reader,
        a_policy_change_is_journalled_once_by_the_next_command,
        the_shipped_unit_sends_the_trail_and_its_hash,
    );
}
