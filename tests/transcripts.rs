//! The manual's transcripts are played, and must print what they show.
//!
//! A page's `console` blocks run in order in one shell. A line that starts with `$ ` is a command,
//! and the lines up to the next are its output. In those, `...` stands for any text, and 1000 for the user's id.

mod common;

use std::path::Path;

use common::World;

const SEPARATOR: &str = "--next command--\n";

/// The language of a page's blocks, and their prompt.
const AS_USER: (&str, &str) = ("```console\n", "$ ");
const AS_ROOT: (&str, &str) = ("```shell-session\n", "# ");

/// Each command of a page, with the output that the page shows.
fn transcript(page: &str, (fence, prompt): (&str, &str)) -> Vec<(String, String)> {
    let text = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(page)).unwrap();
    let blocks = text.split(fence).skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let mut steps: Vec<(String, String)> = Vec::new();
    for line in blocks.flat_map(str::lines) {
        match line.strip_prefix(prompt) {
            Some(command) => steps.push((command.to_owned(), String::new())),
            None => steps.last_mut().unwrap().1 += &format!("{line}\n"),
        }
    }
    assert!(!steps.is_empty(), "{page} has no transcript");
    steps
}

fn matches(shown: &str, printed: &str) -> bool {
    let Some((start, rest)) = shown.split_once("...") else { return shown == printed };
    printed.strip_prefix(start).is_some_and(|printed| {
        let line = printed.find('\n').unwrap_or(printed.len());
        (0..=line).filter_map(|skipped| printed.get(skipped..)).any(|printed| matches(rest, printed))
    })
}

fn check(shown: &str, printed: &str, user: Option<u32>) {
    let uid = user.unwrap_or_else(|| rustix::process::getuid().as_raw());
    let shown = shown.replace("1000", &uid.to_string());
    assert!(matches(&shown, printed), "the page shows:\n{shown}\nbut this was printed:\n{printed}");
}

/// Plays the steps as `user`. `wrap` makes the script that runs them.
fn play_steps(steps: &[(String, String)], user: Option<u32>, wrap: impl Fn(String) -> String) {
    let script: String = steps.iter().map(|(command, _)| format!("{command}\nprintf %s '{SEPARATOR}'\n")).collect();
    let printed = World::new(user).run(&wrap(format!("set +e; trap - ERR; exec 2>&1\n{script}")));
    assert_eq!(printed.matches(SEPARATOR).count(), steps.len());
    steps.iter().zip(printed.split(SEPARATOR)).for_each(|((_, shown), printed)| check(shown, printed, user));
}

fn play(page: &str) {
    play_after("", page);
}

/// Plays a page in a shell that has run `setup`.
fn play_after(setup: &str, page: &str) {
    for user in common::users() {
        play_steps(&transcript(page, AS_USER), user, |script| format!("{setup}\n{script}"));
    }
}

/// In namespaces of its own, so that the account and `/srv/mls` vanish afterwards.
#[test]
fn readme_shared_server() {
    if common::is_root_for("readme_shared_server") {
        play_steps(&transcript("README.md", AS_ROOT), None, |script| {
            let script = script.replace('\'', r"'\''");
            format!(
                r#"SNIPPETS='{}/docs/snippets' exec unshare --mount --pid --fork --kill-child --mount-proc bash -c \
                   '. "$FIXTURES/prelude.sh"; . "$FIXTURES/cases/site.sh"; throwaway_accounts; mount --bind . /srv
                   {script}'"#,
                env!("CARGO_MANIFEST_DIR")
            )
        });
    }
}

#[test]
fn readme() {
    play("README.md");
}

#[test]
fn release() {
    play("docs/release.md");
}

#[test]
fn journal() {
    play("docs/journal.md");
}

#[test]
fn agent() {
    let setup = r#". "$FIXTURES/net/world.sh"; start_servers; add_package
        export PATH=$PATH:$FIXTURES/net PIP_DISABLE_PIP_VERSION_CHECK=1"#;
    play_after(setup, "docs/agent.md");
}

#[test]
fn protect() {
    play("docs/protect.md");
}

#[test]
fn commands() {
    play("docs/commands.md");
}

#[test]
fn the_readme_shows_what_the_example_prints() {
    let readme = include_str!("../README.md");
    let shown = readme.split_once("```text\n").unwrap().1.split_once("```").unwrap().0;
    for user in common::users() {
        check(shown, &World::new(user).run("\"$FIXTURES/paper-example\" --installed"), user);
    }
}
