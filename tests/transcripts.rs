//! The manual's transcripts are played, and must print what they show.
//!
//! A page's `console` blocks run in order in one shell. A line that starts with `$ ` is a command,
//! and the lines up to the next are its output. In those, `...` stands for any text, and 1000 for the user's id.

mod common;

use std::path::Path;

use common::World;

const SEPARATOR: &str = "--next command--\n";

/// Each command of a page, with the output that the page shows.
fn transcript(page: &str) -> Vec<(String, String)> {
    let text = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(page)).unwrap();
    let blocks = text.split("```console\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let mut steps: Vec<(String, String)> = Vec::new();
    for line in blocks.flat_map(str::lines) {
        match line.strip_prefix("$ ") {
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

fn play(page: &str) {
    play_after("", page);
}

/// Plays a page in a shell that has run `setup`.
fn play_after(setup: &str, page: &str) {
    let steps = transcript(page);
    let script: String = steps.iter().map(|(command, _)| format!("{command}\nprintf %s '{SEPARATOR}'\n")).collect();
    for user in common::users() {
        let printed = World::new(user).run(&format!("{setup}\nset +e; trap - ERR; exec 2>&1\n{script}"));
        assert_eq!(printed.matches(SEPARATOR).count(), steps.len());
        steps.iter().zip(printed.split(SEPARATOR)).for_each(|((_, shown), printed)| check(shown, printed, user));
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
