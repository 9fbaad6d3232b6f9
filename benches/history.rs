//! What a query costs on a long journal and on one ten times as long. It needs GNU time.
//!
//! `cargo bench --bench history -- [--megabytes N]`
//!
//! The history is one real session, repeated with new ids and names: it copies a directory, reads a file that every
//! round reads, overwrites another, is refused once, and removes the copy.

mod common;

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::time::Instant;

use clap::Parser;
use common::{Bench, header, median, row};

const ROUND: &str = "cp -r source ROUND; sort input >output; cat secret 2>/dev/null || :; rm -r ROUND";
const QUERIES: [&str; 7] = [
    "mls show early late",
    "mls ls",
    "mls why",
    "mls trace late",
    "mls trace early --forward",
    "mls-run --level 2 -- true",
    "mls-run --level 2 -- mls show early late",
];

#[derive(Parser)]
struct Arguments {
    /// The size of the smaller journal
    #[arg(long, default_value_t = 100)]
    megabytes: u64,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

/// A line less its hash, with other ids for its session and for each object but `kept`.
fn renumbered(line: &str, round: u64, kept: &str) -> String {
    let mut body = line.rsplit_once(",\"hash\"").unwrap().0.replace("ROUND", &format!("copy{round}"));
    let starts =
        ["\"by\":\"", "\"id\":\""].map(|key| body.match_indices(key).map(|(at, _)| at + key.len()).collect::<Vec<_>>());
    for digits in starts.concat().into_iter().map(|start| start..start + 16) {
        if body[digits.clone()] != *kept {
            let id =
                u64::from_str_radix(&body[digits.clone()], 16).unwrap() ^ round.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            body.replace_range(digits, &format!("{id:016x}"));
        }
    }
    body
}

fn tree_with_history(bytes: u64) -> Bench {
    let bench = Bench::new();
    let path = bench.tree().join(".mls/journal.json");
    bench.run("mkdir source; for n in {1..500}; do echo $n >source/$n; done; seq 9 | tee input first >secret");
    bench.run("mls label 1 source input first; mls label 3 secret");
    bench.run("mls-run --level 2 -- sh -c 'sort first >early; sort input >output'");
    let before = fs::read_to_string(&path).unwrap();
    let kept = &before.split_once("\"path\":\"output\",\"id\":\"").unwrap().1[..16];
    bench.run(&format!("mls-run --level 2 -- sh -c '{ROUND}'"));
    let text = fs::read_to_string(&path).unwrap();
    let (session, mut hash) = (&text[before.len()..], text.rsplit('"').nth(1).unwrap().to_owned());
    let mut out = BufWriter::new(File::options().append(true).open(&path).unwrap());
    for round in 1..bytes / session.len() as u64 {
        for body in session.lines().map(|line| renumbered(line, round, kept)) {
            hash =
                blake3::Hasher::new().update(hash.as_bytes()).update(body.as_bytes()).finalize().to_hex()[..32].into();
            writeln!(out, "{body},\"hash\":\"{hash}\"}}").unwrap();
        }
    }
    out.flush().unwrap();
    bench.run("mls-run --level 2 -- sh -c 'sort early output >late'");
    bench
}

/// The median time of a command, less that of starting it, and its peak memory.
fn cost(bench: &Bench, command: &str, rounds: usize) -> String {
    let report = bench.home().join("memory");
    let time = |command: &str| {
        let script = format!("exec /usr/bin/time -f %M -o {} {command} >/dev/null", report.display());
        median((0..rounds).map(|_| bench.time(&[""; 0], &script).unwrap().as_secs_f64()).collect())
    };
    let (idle, seconds) = (time("true"), time(command));
    let kibibytes: f64 = fs::read_to_string(&report).unwrap().trim().parse().unwrap();
    format!("{:.1} ms, {:.0} MB", (seconds - idle) * 1e3, kibibytes * 1024.0 / 1e6)
}

fn column(megabytes: u64) -> Vec<(&'static str, String)> {
    let began = Instant::now();
    let bench = tree_with_history(megabytes * 1_000_000);
    eprintln!("made a journal of {megabytes} MB in {:.0?}", began.elapsed());
    let size =
        |name| format!("{:.1} MB", fs::metadata(bench.tree().join(".mls").join(name)).unwrap().len() as f64 / 1e6);
    let mut cells = vec![("journal", size("journal.json")), ("making the index", cost(&bench, QUERIES[0], 1))];
    cells.push(("index", size("journal.index")));
    bench.run("mls show --json late | grep -q '\"isl\":\"1\"'");
    cells.extend(QUERIES.map(|query| (query, cost(&bench, query, 11))));
    cells.extend(["mls verify", "mls archive"].map(|command| (command, cost(&bench, command, 1))));
    cells.push(("journal after that", size("journal.json")));
    cells
}

fn main() {
    let megabytes = Arguments::parse().megabytes;
    let (short, long) = (column(megabytes), column(10 * megabytes));
    header(&["", "history", "ten times as much"]);
    for ((name, short), (_, long)) in short.into_iter().zip(long) {
        row(&[if name.starts_with("mls") { format!("`{name}`") } else { name.into() }, short, long]);
    }
}
