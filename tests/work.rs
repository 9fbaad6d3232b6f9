//! odef on what real work leaves, and on three whole stories with model-labelled truth.

mod common;

use common::World;

/// Runs a script as `tests/site.rs` runs a case. Without root it does not run.
fn in_site(name: &str, script: &str) -> Option<String> {
    common::is_root_for(name).then(|| {
        World::new(None).run(&format!(
            r#"SNIPPETS='{}/docs/snippets' exec unshare --mount --pid --fork --kill-child --mount-proc bash -c \
               '. "$FIXTURES/prelude.sh"; . "$FIXTURES/cases/site.sh"; set_up_site; {script}'"#,
            env!("CARGO_MANIFEST_DIR")
        ))
    })
}

mod review {
    crate::cases!("review.sh":
        by_sources_gives_back_own_words_on_low_data,
        a_release_frees_only_what_came_from_the_same_bytes,
        a_label_says_that_the_seal_stays,
        what_a_shell_lists_ends_at_exec,
        the_prompt_shows_the_label_and_a_raise,
        viminfo_is_history_until_it_holds_a_register,
        bytes_and_lines_of_a_high_file_are_held,
        a_source_with_more_lines_than_fit_is_searched_whole,
        what_could_not_be_examined_is_named,
        a_listed_name_is_held,
        a_name_from_a_high_file_is_held,
        a_unit_goes_whole_or_not_at_all,
        a_unit_that_fails_half_way_goes_back,
        paths_and_patterns_narrow_a_run,
        a_terminal_gets_sums_and_a_pipe_gets_lines,
        the_report_shows_sealed_text_escaped,
        a_reason_names_what_raised_the_shell,
        a_trace_leaves_out_noise_unless_asked,
        a_collision_with_a_hidden_name_is_explained,
        the_user_is_told_once_what_came_back,
    );
}

mod site {
    fn run_case(file: &str, name: &str) {
        super::in_site(name, &format!(r#". "$FIXTURES/cases/{file}"; case_{name}"#));
    }

    crate::cases!("review-site.sh" by run_case => an_upload_is_public, another_users_words_are_not_the_owners);
}

mod stories {
    use super::{World, common, in_site};

    fn script(story: &str, user: &str) -> String {
        format!(r#". "$FIXTURES/stories/common.sh"; . "$FIXTURES/stories/{story}.sh"; story >&2; score {story} {user}"#)
    }

    /// `printed` has the two lines of `score`, and what it says of each file that went the wrong way.
    fn check(story: &str, printed: &str) {
        println!("{printed}");
        let figures = |flag: &str| -> [usize; 4] {
            let line = printed.lines().find_map(|line| line.strip_prefix(&format!("{story} {flag} "))).unwrap();
            Vec::from_iter(line.split(' ').map(|figure| figure.parse().unwrap())).try_into().unwrap()
        };
        let ([by_default, _, leaked_by_default, _], [back, safe, leaked, secret]) =
            (figures("default"), figures("--by-sources"));
        assert_eq!([leaked_by_default, leaked], [0, 0]);
        assert!(back * 100 >= safe * 95, "{back} of {safe} came back");
        let row = format!("| {story} | {safe} | {by_default} | {back} | {secret} | 0 |");
        assert!(include_str!("../docs/downgrading.md").contains(&row), "the manual should have the row {row}");
    }

    fn in_personal_tree(story: &str) {
        let user = common::users().pop().unwrap();
        check(story, &World::new(user).run(&format!("mls init >&2; {}", script(story, "$(id -un)"))));
    }

    #[test]
    fn analyst() {
        in_personal_tree("analyst");
    }

    #[test]
    fn developer() {
        in_personal_tree("developer");
    }

    #[test]
    fn server() {
        if let Some(printed) = in_site("server", &script("server", "$A --user $A")) {
            check("server", &printed);
        }
    }
}
