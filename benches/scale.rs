//! How the journal, the supervisor's memory and the cost of a call grow with ten times the files or processes.
//!
//! `cargo bench --bench scale -- [--count N] [PART...]`

mod common;

use std::fs;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use common::{Bench, header, median, row};

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    Files,
    Deleted,
    Sealed,
    Processes,
    Calls,
    Idle,
}

#[derive(Parser)]
struct Arguments {
    /// The parts to run, if not all
    parts: Vec<Part>,
    /// The smaller number of files and of short processes
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(100..))]
    count: u32,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn microseconds_each(time: Duration, count: u32) -> f64 {
    time.as_secs_f64() * 1e6 / f64::from(count)
}

fn files(count: u32) {
    header(&["`cp -r`, files", "journal, MB", "bytes a file", "supervisor, MB", "µs a file", "natively"]);
    for count in [count, 10 * count] {
        let bench = Bench::new();
        for n in 0..count {
            let directory = bench.tree().join(format!("source/{}", n / 100));
            fs::create_dir_all(&directory).unwrap();
            fs::write(directory.join(n.to_string()), format!("file {n}\n").repeat(1 + n as usize % 50)).unwrap();
        }
        bench.run("mls label 1 source");
        let native = bench.time(&[""; 0], "cp -r source native").unwrap();
        let mut session = bench.session();
        let (time, memory) = (session.time("cp -r source copy"), session.peak_memory());
        drop(session);
        let journal = fs::metadata(bench.tree().join(".mls/journal.json")).unwrap().len() as f64;
        row(&[
            count.to_string(),
            format!("{:.1}", journal / 1e6),
            format!("{:.0}", journal / f64::from(count)),
            format!("{memory:.1}"),
            format!("{:.0}", microseconds_each(time, count)),
            format!("{:.0}", microseconds_each(native, count)),
        ]);
    }
}

/// One process makes, reads and deletes files, in the tree and then in `/tmp`.
fn deleted(count: u32) {
    header(&["deleted files", "supervisor, MB"]);
    let bench = Bench::new();
    let mut session = bench.session();
    for (more, total) in [(count, count), (9 * count, 10 * count)] {
        let cycle = r#"open F, ">$f"; print F $_; close F; open F, $f; <F>; close F; unlink $f"#;
        session
            .time(&format!(r#"perl -e 'for $d (".", "/tmp") {{ for (1..{more} / 2) {{ $f = "$d/$_"; {cycle} }} }}'"#));
        row(&[total.to_string(), format!("{:.1}", session.peak_memory())]);
    }
}

/// Once a session has met a seal, each read and write of a process with threads looks at all of its fds.
fn sealed(count: u32) {
    header(&["highest fd", "µs a write after a seal"]);
    let bench = Bench::new();
    bench.run("mls-run --level 3 -- sh -c 'echo words >diary'; odef journal.json 2");
    let mut session = bench.session();
    for highest in [9, 1000] {
        let start =
            format!("import os, threading; threading.Thread().start(); os.dup2(os.open('diary', 0), {highest})");
        let mut time =
            |count| session.time(&format!(r#"python3 -c "{start}; [os.write(1, b'.') for _ in range({count})]""#));
        row(&[highest.to_string(), format!("{:.1}", microseconds_each(time(count).saturating_sub(time(0)), count))]);
    }
}

fn processes(count: u32) {
    header(&["short processes", "supervisor, MB", "µs a process"]);
    let bench = Bench::new();
    let mut session = bench.session();
    for (more, total) in [(count, count), (9 * count, 10 * count)] {
        let time = session.time(&format!("for ((n = 0; n < {more}; n++)); do /bin/true; done"));
        let each = microseconds_each(time, more);
        row(&[total.to_string(), format!("{:.1}", session.peak_memory()), format!("{each:.0}")]);
    }
}

fn calls(count: u32) {
    header(&["live processes", "µs a read", "µs an open"]);
    let bench = Bench::new();
    bench.run(&format!("head -c {count} /dev/zero >file; mls label 1 file"));
    let mut session = bench.session();
    session.time("mkfifo /tmp/never; exec 9<>/tmp/never");
    let live = count / 100;
    for (more, total) in [(live, live), (9 * live, 10 * live)] {
        // Each waits in a read, which the recorder keeps open.
        session.time(&format!("for _ in {{1..{more}}}; do read -ru9 & done; sleep 1"));
        let mut each = |call: &str| {
            let mut time = |count: u32| session.time(&format!("perl -MPOSIX -e '{call} for 1..{count}'"));
            // Less the time that it takes to start Perl.
            let times = (0..9).map(|_| microseconds_each(time(count).saturating_sub(time(0)), count));
            format!("{:.1}", median(times.collect()))
        };
        let read = each(r#"open F, "file"; sysread F, $byte, 1"#);
        let open = each(r#"POSIX::close POSIX::open "file""#);
        row(&[total.to_string(), read, open]);
    }
    session.time("kill $(jobs -p)");
}

fn idle() {
    const REST: Duration = Duration::from_secs(10);
    header(&["idle for, s", "supervisor's processor time, µs"]);
    let bench = Bench::new();
    let mut session = bench.session();
    // With a file still open for writing, and after the time that the journal takes to catch up.
    session.time("exec 9>log; echo words >&9; sleep 2");
    std::thread::sleep(Duration::from_secs(1));
    let before = session.processor_time();
    std::thread::sleep(REST);
    row(&[REST.as_secs().to_string(), session.processor_time().saturating_sub(before).as_micros().to_string()]);
}

fn main() {
    let Arguments { parts, count, .. } = Arguments::parse();
    for part in if parts.is_empty() { Part::value_variants() } else { &parts } {
        match part {
            Part::Files => files(count),
            Part::Deleted => deleted(count),
            Part::Sealed => sealed(count),
            Part::Processes => processes(count),
            Part::Calls => calls(count),
            Part::Idle => idle(),
        }
        println!();
    }
}
