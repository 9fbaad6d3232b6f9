//! The wall time of everyday work as a ratio to native: under mls-run, a bare listener and the peers on `PATH`.
//! The workload `pgbench` gives a server's throughput instead.
//!
//! `cargo bench --bench speed -- [--rounds N] [--runners NAME,...] [WORKLOAD...]`

mod common;

use std::fs;

use clap::Parser;
use clap::builder::PossibleValuesParser;
use common::{Bench, SESSION, bare, header, median, postgres, row};

struct Workload {
    name: &'static str,
    /// Run once, outside any session.
    prepare: &'static [&'static str],
    /// It may make `out`, which is removed before each run.
    script: &'static str,
}

/// 24 C files of 25 small functions each.
const SOURCES: &str = r#"mkdir sources; cd sources
    for unit in {1..24}; do
        printf '#include <%s.h>\n' math pthread stdio stdlib string >unit$unit.c
        for n in {1..25}; do
            echo "double norm$n(const double *x, int count) { double total = 0; while (count--) {
                total += sqrt($((unit + n)) * *x++); if (total > $n) printf(\"%g\", total); } return total; }"
        done >>unit$unit.c
    done
    { echo 'vpath %.c ../sources'; echo 'CFLAGS = -O2'; echo objects: unit{1..24}.o; } >Makefile
    mls label -R 1 ."#;

/// The system's headers, without their links, which some peers cannot unpack.
const HEADERS: &str =
    "[ -d headers ] || { cp -r /usr/include headers; find headers -type l -delete; mls label -R 1 headers; }";

/// Git reads a file again for as long as it is no older than the index, hence the pause.
const REPOSITORY: &str = "cd headers; git init -q; git add -A
    git -c gc.auto=0 -c user.name=bench -c user.email=bench@example.org commit -qm headers
    mls label -R 1 .; sleep 1; git status";

const ARCHIVE: &str = "tar --exclude=.git -cf headers.tar headers; mls label 1 headers.tar";

const WORKLOADS: [Workload; 9] = [
    Workload { name: "start", prepare: &[], script: "true" },
    Workload { name: "compile", prepare: &[SOURCES], script: "mkdir out; cd out; make -s -j2 -f ../sources/Makefile" },
    Workload {
        name: "python",
        prepare: &[],
        script: "for _ in {1..5}; do python3 -c 'import argparse, asyncio, json'; done",
    },
    Workload { name: "spawn", prepare: &[], script: "for _ in {1..300}; do /bin/true; done" },
    Workload { name: "grep", prepare: &[HEADERS], script: "grep -r -c --exclude-dir=.git define headers >/dev/null" },
    Workload {
        name: "git-status",
        prepare: &[HEADERS, REPOSITORY],
        script: "cd headers; git --no-optional-locks status --porcelain",
    },
    Workload { name: "untar", prepare: &[HEADERS, ARCHIVE], script: "mkdir out; tar -C out -xf headers.tar" },
    Workload {
        name: "stream",
        prepare: &[],
        script: "dd if=/dev/zero bs=64K count=16000 status=none | cat >/dev/null",
    },
    Workload { name: "small-io", prepare: &[], script: "dd if=/dev/zero of=/dev/null bs=512 count=50000 status=none" },
];

const PGBENCH: &str = "pgbench";

const RUNNERS: [&str; 7] = ["mls-run", "opens", "no-provenance", "bare-listener", "strace", "proot", "sandlock"];

#[derive(Parser)]
struct Arguments {
    /// The workloads to run, if not all
    #[arg(value_parser = PossibleValuesParser::new(WORKLOADS.iter().map(|workload| workload.name).chain([PGBENCH])))]
    workloads: Vec<String>,
    /// How often each runner runs each workload
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// What to compare with native
    #[arg(long, value_delimiter = ',', value_parser = RUNNERS, default_values = RUNNERS)]
    runners: Vec<String>,
    /// Compare a policy of 100 rules with one of none, instead of the runners
    #[arg(long)]
    rules: bool,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

/// The words that put a command under a runner. None for a peer that is not installed.
fn words(runner: &str, bench: &Bench) -> Option<Vec<String>> {
    let (tree, home) = (bench.tree().display().to_string(), bench.home().display().to_string());
    let peer = |options: &[&str]| {
        let path = std::env::var_os("PATH")?;
        let program = std::env::split_paths(&path).map(|it| it.join(runner)).find(|it| it.is_file())?;
        Some([program.to_str()?].iter().chain(options).map(|word| word.to_string()).collect())
    };
    let session =
        |options: &[&str]| Some([&SESSION[..3], options, &["--"]].concat().into_iter().map(String::from).collect());
    match runner {
        "mls-run" => session(&[]),
        "opens" => session(&["--provenance", "opens"]),
        "no-provenance" => session(&["--no-provenance"]),
        "bare-listener" => Some(vec![bare::build(&bench.home()).display().to_string()]),
        "strace" => peer(&["-f", "--seccomp-bpf", "--trace=%file,%process", "--output=/dev/null"]),
        "proot" => peer(&[]),
        // Without a rule that denies something, it leaves opens to the kernel.
        _ => {
            let denied = format!("{home}/denied");
            fs::create_dir_all(&denied).unwrap();
            peer(&["run", "-r", "/", "-w", &tree, "-w", "/tmp", "-w", "/dev/null", "--fs-deny", &denied, "--"])
        }
    }
}

fn clear(bench: &Bench) {
    let out = bench.tree().join("out");
    if out.exists() {
        fs::remove_dir_all(out).unwrap();
    }
}

/// A workload's cells: native time, each runner's ratio, and the supervisor's memory.
fn measure(bench: &Bench, workload: &Workload, runners: &[(String, Vec<String>)], rounds: u32) -> Vec<String> {
    let seconds = |words: &[String]| {
        clear(bench);
        bench.time(words, workload.script).map(|time| time.as_secs_f64())
    };
    // This run also warms the caches.
    clear(bench);
    let mut session = bench.session();
    session.time(workload.script);
    let memory = session.peak_memory();
    drop(session);

    let mut natives = Vec::new();
    let mut ratios = vec![Some(Vec::new()); runners.len()];
    for _ in 0..rounds {
        let native = seconds(&[]).unwrap_or_else(|why| panic!("{} fails natively, {why}", workload.name));
        natives.push(native);
        for ((name, words), ratios) in runners.iter().zip(&mut ratios) {
            let Some(so_far) = ratios else { continue };
            match seconds(words) {
                Ok(time) => so_far.push(time / native),
                Err(why) => {
                    eprintln!("{} fails under {name}, {why}", workload.name);
                    *ratios = None;
                }
            }
        }
    }
    let mut cells = vec![workload.name.to_owned(), format!("{:.1}", median(natives) * 1e3)];
    cells.extend(ratios.into_iter().map(|ratios| ratios.map_or("fails".into(), |it| format!("{:.2}", median(it)))));
    cells.push(format!("{memory:.1}"));
    cells
}

/// The runners that are installed, each with its words.
fn runners(names: &[String], bench: &Bench) -> Vec<(String, Vec<String>)> {
    let found = |name: &String| {
        let words = words(name, bench);
        if words.is_none() {
            eprintln!("{name} is not on PATH, and is left out");
        }
        Some((name.clone(), words?))
    };
    names.iter().filter_map(found).collect()
}

fn main() {
    let arguments = Arguments::parse();
    let is_wanted = |name| arguments.workloads.is_empty() || arguments.workloads.iter().any(|wanted| wanted == name);
    let workloads: Vec<_> = WORKLOADS.iter().filter(|workload| is_wanted(workload.name)).collect();
    if arguments.rules {
        let bench = Bench::new();
        header(&["workload", "no rules, ms", "100 rules, ms", "ratio"]);
        for workload in workloads {
            workload.prepare.iter().for_each(|script| bench.run(script));
            let cells = common::rules::compare(&bench, workload.script, arguments.rounds);
            row(&[vec![workload.name.to_owned()], cells].concat());
        }
        return;
    }
    if !workloads.is_empty() {
        let bench = Bench::new();
        let runners = runners(&arguments.runners, &bench);
        let names: Vec<_> = runners.iter().map(|(name, _)| name.as_str()).collect();
        header(&[&["workload", "native, ms"], &names[..], &["supervisor, MB"]].concat());
        for workload in workloads {
            workload.prepare.iter().for_each(|script| bench.run(script));
            row(&measure(&bench, workload, &runners, arguments.rounds));
        }
        println!();
    }
    if is_wanted(PGBENCH) {
        postgres::compare(arguments.rounds, |bench| runners(&arguments.runners, bench));
    }
}
