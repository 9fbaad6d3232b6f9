//! The helpers of `fixtures/prelude.sh` fail a script when the command under test fails.

mod common;

use common::World;

/// Scripts that hide the status of `COMMAND`, which prints nothing, from a plain `set -e`.
const HIDDEN: [&str; 12] = [
    r#"omits "$(COMMAND)" secret"#,
    r#"equal "$(COMMAND)" ''"#,
    r#"equal "$(COMMAND 2>&1)" ''"#,
    r#"equal "$(COMMAND | cat)" ''"#,
    r#"equal "$(COMMAND; echo end)" end"#,
    r#"equal "$(COMMAND)$(true)" ''"#,
    r#"equal "$(echo "$(COMMAND)")" ''"#,
    r#"check() { COMMAND || die no; }; omits "$(check)" secret"#,
    r#"check() { local printed=$(COMMAND); }; check"#,
    r#"for word in $(COMMAND); do :; done"#,
    r#"mapfile -t lines < <(COMMAND)"#,
    r#"COMMAND | cat"#,
];

#[test]
fn a_hidden_failure_fails_the_script() {
    let world = World::new(None);
    for script in HIDDEN {
        world.run(&script.replace("COMMAND", "env true"));
        let output = world.try_run(&script.replace("COMMAND", "env false"));
        assert!(!output.status.success(), "{script}");
    }
}

#[test]
fn an_expected_failure_does_not() {
    World::new(None).run(
        r#"equal "$(false || true)" ''
        equal "$(sh -c 'exit 3' || echo $?)" 3
        printed=$(sh -c 'exit 3') || equal $? 3
        if printed=$(false | cat); then die 'the pipeline succeeded'; fi
        fails_saying 'No such file' cat missing
        set +e; equal "$(false; echo $?)" 1"#,
    );
}

#[test]
fn a_check_of_a_missing_file_fails() {
    let world = World::new(None);
    world.run(r#"set_up; . "$FIXTURES/cases/seals.sh"; seals false data0"#);
    for check in ["seals false missing", r#"omits "$(shown missing label)" 3"#] {
        assert!(!world.try_run(&format!(r#". "$FIXTURES/cases/seals.sh"; {check}"#)).status.success(), "{check}");
    }
}
