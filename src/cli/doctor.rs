//! `mls doctor`: whether sessions can start here, and what to do if not.

use std::io::Write;
use std::process::ExitCode;

use anstyle::Style;
use anyhow::{Context, Result, ensure};

use super::output::{self, BAD, CAUTION, GOOD, STRONG};
use super::why;
use crate::supervisor::requirements::{self, Finding};
use crate::text::Text;
use crate::tree::Tree;

pub fn run() -> Result<ExitCode> {
    ensure!(!why::is_in_session(), "this is a session, so the machine can run one: leave it for the full report");
    let here = std::env::current_dir().context("cannot find the current directory")?;
    let mut out = output::stdout();
    let mut missing = section(&mut out, "Kernel", requirements::of_kernel(), (BAD, "missing"))?;
    section(&mut out, "Optional", requirements::optional(), (CAUTION, "absent"))?;
    let title = format!("File system of {}", Text::of(&here));
    match requirements::of_file_system(&here) {
        Ok(findings) => missing += section(&mut out, &title, findings, (BAD, "missing"))?,
        Err(error) => writeln!(out, "{STRONG}{title}{STRONG:#}\n  not tried: {error}: run this where you can write")?,
    }
    if let Some(tree) = Tree::find(&here).and_then(|tree| tree.map(|tree| tree.journal()).transpose()).transpose() {
        let fault = tree.err().map(|error| format!("{error:#}"));
        let finding = Finding { feature: "state and policy".to_owned(), fault };
        missing += section(&mut out, "Tree", vec![finding], (BAD, "faulty"))?;
    }
    writeln!(
        out,
        "{}",
        if missing == 0 { "Sessions can start." } else { "Mend the above before you start a session." }
    )?;
    out.flush()?;
    Ok(u8::from(missing > 0).into())
}

/// Prints findings under a title, and counts their faults.
fn section(out: &mut impl Write, title: &str, findings: Vec<Finding>, (style, word): (Style, &str)) -> Result<usize> {
    writeln!(out, "{STRONG}{title}{STRONG:#}")?;
    for Finding { feature, fault } in &findings {
        match fault {
            None => writeln!(out, "  {GOOD}ok{GOOD:#}       {feature}")?,
            Some(fault) => writeln!(out, "  {style}{word:8}{style:#} {feature}: {fault}")?,
        }
    }
    Ok(findings.iter().filter(|finding| finding.fault.is_some()).count())
}
