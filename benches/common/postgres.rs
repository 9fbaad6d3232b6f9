//! pgbench against PostgreSQL. The server and the client run together, under one runner.

use std::fs;

use super::{Bench, SESSION, header, median, row};

/// Each pgbench script runs for this long.
const SECONDS: u32 = 3;
const SCRIPTS: [&str; 2] = ["tpcb-like", "select-only"];

/// Debian keeps the server's programs off `PATH`.
fn programs() -> Option<String> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten().map(|it| it.path().join("bin"));
    let directory = versions.chain(["/usr/bin".into()]).find(|directory| directory.join("initdb").exists())?;
    Some(directory.display().to_string())
}

/// `work`, with a server that runs on `cluster`. Commits do not wait for the disk, which would hide the runner's cost.
fn with_server(programs: &str, cluster: &str, work: &str) -> String {
    format!(
        r#"PATH={programs}:$PATH; export PGDATA=$PWD/{cluster} PGHOST=$PWD/{cluster} PGDATABASE=postgres
        [ -d {cluster} ] || initdb --no-sync >/dev/null
        pg_ctl start -s -l $PGDATA/log -o "-k $PGHOST -c listen_addresses= -c synchronous_commit=off"
        trap 'pg_ctl stop -s' EXIT
        {work}"#
    )
}

/// Prints each runner's transactions a second as a share of native. `runners` gives their names and words.
pub fn compare(rounds: u32, runners: impl Fn(&Bench) -> Vec<(String, Vec<String>)>) {
    let Some(programs) = programs() else { return eprintln!("PostgreSQL is not installed, so pgbench is left out") };
    // PostgreSQL refuses to run as root.
    let bench = Bench::without_root();
    let runners = runners(&bench);
    // A session can write only a cluster at its own label.
    let cluster =
        |words: &[String]| if words.first().is_some_and(|it| it == SESSION[0]) { "labelled" } else { "plain" };
    for words in [Vec::new(), SESSION.map(String::from).into()] {
        bench.time(&words, &with_server(&programs, cluster(&words), "pgbench -iq -s 2 2>&1")).unwrap();
    }
    let rates = |words: &[String]| {
        let work = SCRIPTS.map(|script| format!("pgbench -c 2 -T {SECONDS} -b {script}")).join("\n");
        let output = bench.command(words, &with_server(&programs, cluster(words), &work)).output().ok()?;
        let printed = String::from_utf8_lossy(&output.stdout);
        let rates = printed.lines().filter_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok());
        <[f64; SCRIPTS.len()]>::try_from(rates.collect::<Vec<_>>()).ok()
    };
    let round = |_| (rates(&[]).expect("pgbench fails natively"), runners.iter().map(|(_, it)| rates(it)).collect());
    let rounds: Vec<(_, Vec<_>)> = (0..rounds).map(round).collect();

    let names: Vec<_> = runners.iter().map(|(name, _)| name.as_str()).collect();
    header(&[&["pgbench", "native, tps"], &names[..]].concat());
    for (at, script) in SCRIPTS.into_iter().enumerate() {
        let share = |runner: usize| {
            let shares = rounds.iter().map(|(native, others)| Some(others[runner]?[at] / native[at]));
            shares.collect::<Option<_>>().map_or("fails".into(), |shares| format!("{:.0}%", 100.0 * median(shares)))
        };
        let native = median(rounds.iter().map(|(native, _)| native[at]).collect());
        row(&[script.into(), format!("{native:.0}")]
            .into_iter()
            .chain((0..runners.len()).map(share))
            .collect::<Vec<_>>());
    }
}
