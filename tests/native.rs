//! Random sequences of file calls give the same results, and leave the same tree, in a session as natively.
//!
//! `MLS_SEED` and `MLS_SEQUENCES` choose other sequences, or more.

mod common;

use common::{World, users};

const CALLS: u32 = 120;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a number"))
}

/// `enter` is the words that start a program in a session.
fn agrees_with_the_kernel(first_seed: u64, enter: &str) {
    compare(first_seed, |program| {
        [format!("cd \"$OUTSIDE\"; {program}"), format!("mls init >/dev/null; {enter} {program}")]
    });
}

/// `scripts` gives the two that run a program: natively, and in a session.
fn compare(first_seed: u64, scripts: impl Fn(&str) -> [String; 2]) {
    // Root has powers natively that it lacks in a session.
    let world = World::new(*users().last().unwrap());
    let (seed, sequences) = (setting("MLS_SEED", 0) + first_seed, setting("MLS_SEQUENCES", 15));
    let program = format!("python3 \"$FIXTURES/random-calls.py\" {seed} {sequences} {CALLS}");
    let [native, supervised] = scripts(&program).map(|script| world.run(&script));
    let mut sequence = Vec::new();
    for (expected, line) in native.lines().zip(supervised.lines()) {
        if line.starts_with("seed ") {
            sequence.clear();
        }
        assert_eq!(line, expected, "after:\n{}", sequence.join("\n"));
        sequence.push(line);
    }
    assert_eq!(supervised.lines().count(), native.lines().count());
    let succeeded = native.lines().filter(|line| line.contains(") = ") && !line.contains(") = E")).count();
    assert!(succeeded as u64 > sequences * u64::from(CALLS) / 10, "only {succeeded} calls did anything");
}

#[test]
fn at_the_label_of_the_directory() {
    agrees_with_the_kernel(0, "mls-run --level 0 --");
}

#[test]
fn above_the_label_of_the_directory() {
    agrees_with_the_kernel(1000, "mls-run --level 2:c1 --");
}

#[test]
fn without_provenance() {
    agrees_with_the_kernel(2000, "mls-run --level 2 --no-provenance --");
}

#[test]
fn in_the_home() {
    agrees_with_the_kernel(3000, "mls-run --level 2 -- env -C /dev/mls/home");
}

#[test]
fn over_the_real_home() {
    compare(4000, |program| {
        let native = format!("cd \"$OUTSIDE\"; {program} --furnish; {program} --furnished");
        let supervised = format!(
            "mls init >/dev/null; mkdir ~/work; env -C ~/work {program} --furnish
            real() {{ find ~/work -printf '%p %C@\\n'; }}; before=$(real)
            mls-run --level 2 -- env -C ~/work {program} --furnished; equal \"$(real)\" \"$before\""
        );
        [native, supervised]
    });
}
