//! What 100 rules in the policy cost: the same work in a session, with them and with none, in turns.

use std::fs;
use std::time::Duration;

use super::{Bench, SESSION, median};

/// Rules of every shape, none of which matches a workload's file. Four fifths are tried on every name.
fn hundred_rules() -> String {
    let patterns = |n| {
        [
            format!("*.ext{n}"),
            format!("key{n}"),
            format!("*private{n}*"),
            format!("**/vault{n}/*.csv"),
            format!("/data{n}/raw"),
        ]
    };
    (0..20).flat_map(patterns).map(|pattern| format!("paths.\"{pattern}\" = 3\n")).collect()
}

/// The cells of a row: milliseconds with no rule, with 100, and the median of their ratios.
pub fn compare(bench: &Bench, script: &str, rounds: u32) -> Vec<String> {
    let path = bench.tree().join(".mls/policy.toml");
    let plain = fs::read_to_string(&path).unwrap();
    let policies = [plain.clone(), plain.clone() + &hundred_rules()];
    let seconds = |policy: &String| {
        fs::write(&path, policy).unwrap();
        // The first session journals the change, and a policy with a recent ctime is read again and again.
        bench.time(&SESSION, "rm -rf out").unwrap();
        std::thread::sleep(Duration::from_millis(30));
        bench.time(&SESSION, script).unwrap().as_secs_f64()
    };
    let times: Vec<_> = (0..rounds).map(|_| policies.each_ref().map(seconds)).collect();
    fs::write(&path, plain).unwrap();
    let of = |figure: fn(&[f64; 2]) -> f64| median(times.iter().map(figure).collect());
    let [none, hundred, ratio] = [of(|it| it[0] * 1e3), of(|it| it[1] * 1e3), of(|it| it[1] / it[0])];
    vec![format!("{none:.1}"), format!("{hundred:.1}"), format!("{ratio:.2}")]
}
