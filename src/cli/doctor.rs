//! `mls doctor`: whether sessions can start here, and what to do if not.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use anstyle::Style;
use anyhow::{Context, Result, ensure};

use super::output::{self, BAD, CAUTION, GOOD, STRONG};
use super::why;
use crate::journal;
use crate::supervisor::requirements::{self, ProbeResult};
use crate::text::Text;
use crate::tree::{self, Tree};

pub fn run() -> Result<ExitCode> {
    ensure!(!why::is_in_session(), "this is a session, so the machine can run one: leave it for the full report");
    let here = std::env::current_dir().context("cannot find the current directory")?;
    let mut out = output::stdout();
    let mut missing = section(&mut out, "Kernel", requirements::of_kernel(), (BAD, "missing"))?;
    section(&mut out, "Optional", requirements::optional(), (CAUTION, "absent"))?;
    let title = format!("File system of {}", Text::of(&here));
    match requirements::of_file_system(&here) {
        Ok(mut findings) => {
            findings.push(free_space(File::open(&here).and_then(tree::check_free_space)));
            missing += section(&mut out, &title, findings, (BAD, "missing"))?;
        }
        Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
            missing += section(&mut out, &title, vec![free_space(Err(error))], (BAD, "missing"))?;
        }
        Err(error) => writeln!(out, "{STRONG}{title}{STRONG:#}\n  not tried: {error}: run this where you can write")?,
    }
    if let Some(tree) = Tree::find(&here).transpose() {
        let tree = tree.and_then(Tree::with_names);
        let warnings = tree.as_ref().map_or(Vec::new(), super::protect::warnings);
        missing += section(&mut out, "Tree", of_tree(tree), (BAD, "faulty"))?;
        warnings.iter().try_for_each(|warning| writeln!(out, "  {CAUTION}warning{CAUTION:#}  {warning}"))?;
    }
    writeln!(
        out,
        "{}",
        if missing == 0 { "Sessions can start." } else { "Mend the above before you start a session." }
    )?;
    out.flush()?;
    Ok(u8::from(missing > 0).into())
}

fn free_space(written: io::Result<()>) -> ProbeResult {
    let fault =
        written.err().map(|error| format!("{error}: a session must be able to write its journal, so make room"));
    ProbeResult { feature: "free space".to_owned(), fault }
}

fn of_tree(tree: Result<Tree>) -> Vec<ProbeResult> {
    let finding = |feature: &str, error: Option<anyhow::Error>| ProbeResult {
        feature: feature.to_owned(),
        fault: error.map(|error| format!("{error:#}")),
    };
    match tree {
        Err(error) => vec![finding("state and policy", Some(error))],
        Ok(tree) => vec![
            finding("state and policy", tree.clearances().err()),
            finding(
                "journal",
                tree.journal().and_then(|_| tree.read_journal(|file| journal::replay(file, drop))).err(),
            ),
            free_space(tree.check_free_space()),
        ],
    }
}

/// Prints findings under a title, and counts their faults.
fn section(
    out: &mut impl Write,
    title: &str,
    findings: Vec<ProbeResult>,
    (style, word): (Style, &str),
) -> Result<usize> {
    writeln!(out, "{STRONG}{title}{STRONG:#}")?;
    for ProbeResult { feature, fault } in &findings {
        match fault {
            None => writeln!(out, "  {GOOD}ok{GOOD:#}       {feature}")?,
            Some(fault) => writeln!(out, "  {style}{word:8}{style:#} {feature}: {fault}")?,
        }
    }
    Ok(findings.iter().filter(|finding| finding.fault.is_some()).count())
}
