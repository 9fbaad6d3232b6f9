//! Builds `fixtures/bare-listener.c` with a filter that traps the calls that `syscalls/` does, and allows all others.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use syscalls::Sysno;

/// Offsets in `struct seccomp_data`.
const NUMBER: usize = 0;
const ARGUMENTS: usize = 16;

/// The word at `offset`, under `mask`, is `value`; or is not, if `is_negated`.
#[derive(Clone)]
struct Test {
    offset: usize,
    mask: String,
    value: String,
    is_negated: bool,
}

pub fn build(directory: &Path) -> PathBuf {
    let project = Path::new(env!("CARGO_MANIFEST_DIR"));
    let tables = fs::read_dir(project.join("syscalls")).unwrap().map(|entry| entry.unwrap().path());
    let tables = tables.filter(|path| path.extension().is_some_and(|extension| extension == "table"));
    let text: String = tables.map(|path| fs::read_to_string(path).unwrap()).collect();
    fs::write(directory.join("filter.h"), filter(&text)).unwrap();
    let program = directory.join("bare-listener");
    let mut compiler = Command::new("cc");
    compiler.args(["-O2", "-pthread", "-I"]).arg(directory).arg("-o").arg(&program);
    assert!(compiler.arg(project.join("fixtures/bare-listener.c")).status().unwrap().success());
    program
}

fn filter(tables: &str) -> String {
    let cells = tables.lines().map(|line| line.split('|').map(str::trim).collect::<Vec<_>>());
    let rows: Vec<_> = cells.filter(|cells| cells.len() > 2).collect();
    let traps = |row: &Vec<&str>| ["mediate", "observe", "observe exact", "trace"].contains(&row[2]);
    let answer = |action| format!("BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_{action}),");
    let mut calls: Vec<Sysno> = rows.iter().filter(|row| traps(row)).map(|row| row[0].parse().unwrap()).collect();
    calls.sort();
    calls.dedup();
    let mut code = vec![load(NUMBER)];
    for call in calls {
        let mut body = Vec::new();
        for row in rows.iter().filter(|row| row[0] == call.name()) {
            for tests in alternatives(row[1]) {
                body.extend(tests.iter().rfold(vec![answer(if traps(row) { "USER_NOTIF" } else { "ALLOW" })], guarded));
            }
        }
        code.push(jump_if_equal(&call.id().to_string(), 0, body.len()));
        code.append(&mut body);
    }
    code.push(answer("ALLOW"));
    code.join("\n")
}

/// A row's condition, as lists of tests. It holds if all of any one list do.
fn alternatives(condition: &str) -> Vec<Vec<Test>> {
    condition.split_whitespace().fold(vec![Vec::new()], |lists, text| {
        let offset = ARGUMENTS + 8 * text[1..2].parse::<usize>().unwrap();
        let test = |offset, mask: &str, value: &str, is_negated| {
            let (mask, value) = (mask.strip_prefix('&').unwrap_or("~0u").to_owned(), value.to_owned());
            Test { offset, mask, value, is_negated }
        };
        let choices = match text[2..].split_once('=') {
            Some(("!", _)) => vec![test(offset, "", "0", true), test(offset + 4, "", "0", true)],
            Some((mask, values)) => values.split(',').map(|value| test(offset, mask, value, false)).collect(),
            None => vec![test(offset, &text[2..], "0", true)],
        };
        lists
            .iter()
            .flat_map(|list| choices.iter().map(|test| [&list[..], std::slice::from_ref(test)].concat()))
            .collect()
    })
}

/// Code that runs `rest` if the test holds, and otherwise passes over it.
fn guarded(rest: Vec<String>, test: &Test) -> Vec<String> {
    let (if_equal, otherwise) = if test.is_negated { (rest.len(), 0) } else { (0, rest.len()) };
    let mask = format!("BPF_STMT(BPF_ALU | BPF_AND | BPF_K, {}),", test.mask);
    [vec![load(test.offset), mask, jump_if_equal(&test.value, if_equal, otherwise)], rest].concat()
}

fn load(offset: usize) -> String {
    format!("BPF_STMT(BPF_LD | BPF_W | BPF_ABS, {offset}),")
}

fn jump_if_equal(value: &str, if_equal: usize, otherwise: usize) -> String {
    assert!(if_equal.max(otherwise) <= u8::MAX.into(), "a call's rows are too long for one jump");
    format!("BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, {value}, {if_equal}, {otherwise}),")
}
