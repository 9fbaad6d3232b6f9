//! `--report`: one HTML page that needs no network. Its script only filters the table.
//!
//! File names and command lines are chosen by programs in sessions, and the officer opens the page outside
//! any. So all markup is either a constant or a `maud` template, which escapes every value in it.

use std::io::{self, BufWriter, Write};

use anyhow::{Context, Result};
use maud::{Markup, html};

use super::decision::{self, Counts, Decision, Decisions};
use super::drawing;
use crate::cli::officer::format::{self, shortened};
use crate::cli::output;
use crate::officer::OutputFile;
use crate::provenance::{CommandId, ObjectId, ProvenanceGraph};
use crate::text::Text;

const HEAD: &str = include_str!("report-head.html");
/// The filter, and the table of all decisions up to its first row.
const TABLE_START: &str = include_str!("report-table.html");
/// No more command lines than this are shown for one file.
const MAX_COMMANDS: usize = 8;

pub fn write(document: OutputFile, decisions: &Decisions<'_>, is_dry_run: bool) -> Result<()> {
    let mut out = BufWriter::new(&document.file);
    page(&mut out, decisions, is_dry_run).and_then(|()| out.flush()).context("cannot write the report")?;
    drop(out);
    if !document.is_labelled {
        output::remark("odef", "the report's file system keeps no labels: store it where no session can read it");
    }
    document.publish()
}

/// The rows are written one at a time, since a large tree has too many to keep in memory.
fn page(out: &mut impl Write, decisions: &Decisions<'_>, is_dry_run: bool) -> io::Result<()> {
    writeln!(out, "{HEAD}{}\n{TABLE_START}", summary(decisions, is_dry_run).into_string())?;
    decisions.all().try_for_each(|decision| writeln!(out, "{}", row(decisions, &decision).into_string()))?;
    writeln!(out, "</table>")
}

/// Whether a file is lowered on evidence that a hostile program or a careless owner could defeat.
fn needs_review(decision: &Decision<'_>) -> bool {
    decision.rule.is_some() && (decision.sealed || decision.file.is_some_and(|file| file.is_derived))
}

fn summary(decisions: &Decisions<'_>, is_dry_run: bool) -> Markup {
    let (tree, request, mut counts) = (decisions.tree, decisions.request, Counts::default());
    let mut to_review: Vec<_> = decisions.all().inspect(|decision| counts.add(decision)).filter(needs_review).collect();
    to_review.sort_by_key(|decision| !decision.sealed);
    let title =
        format!("Downgrade of {} to {}", output::user_name(request.uid), tree.policy.describe(&request.clearance));
    let now = format::time(jiff::Timestamp::now().as_millisecond());
    html! {
        title { (title) }
        h1 { (title) }
        p.about {
            @if is_dry_run { b { "Dry run: nothing has changed." } } @else { "Applied." }
            @if request.proof_only { " Proof only." }
            " Tree " code { (Text::of(&tree.path)) } ", officer " (output::officer()) ", " (now) "."
        }
        ul.counts {
            li.lowered { b { (counts.lowered) } " lowered" }
            li.sealed { b { (counts.sealed) } " of them sealed" }
            li.sealed { b { (to_review.len() - counts.sealed) } " of them on derived evidence" }
            li.stays { b { (counts.staying) } " staying" }
        }
        h2 { "Look at these first" }
        @if to_review.is_empty() {
            p { "Nothing: no file is sealed, and none is lowered on derived evidence." }
        } @else {
            (review(decisions.inventory.graph(), &to_review))
        }
    }
}

fn review(graph: &ProvenanceGraph, to_review: &[Decision<'_>]) -> Markup {
    html! {
        p.about {
            "A sealed file may hold secrets that its owner retyped. A derived one was written by programs that "
            "could have hidden more in it, and their command lines are trusted."
        }
        div.first {
            table {
                thead { tr { th.name { "File" } th.word { "Concern" } th { "Commands" } } }
                tbody {
                    @for decision in to_review {
                        @let commands = decision.object.map_or_else(Vec::new, |object| commands_behind(graph, object));
                        @let omitted = commands.len().saturating_sub(MAX_COMMANDS);
                        tr {
                            td { (decision.path) }
                            td { span.sealed { @if decision.sealed { "sealed" } @else { "derived" } } }
                            td {
                                @if omitted > 0 { div.about { (omitted) " earlier, and then:" } }
                                @for &command in &commands[omitted..] {
                                    div { code { (shortened(&graph[command].line, 1000)) } }
                                }
                            }
                        }
                    }
                }
            }
        }
    }
}

/// The commands that wrote a file or its nearest sources, in the order in which they ran.
fn commands_behind(graph: &ProvenanceGraph, object: ObjectId) -> Vec<CommandId> {
    let (sources, _) = graph.sources(object, MAX_COMMANDS);
    let mut commands: Vec<_> =
        sources.into_iter().flat_map(|source| source.commands).chain(graph.writers(object)).collect();
    commands.sort_unstable();
    commands.dedup();
    commands
}

fn row(decisions: &Decisions<'_>, decision: &Decision<'_>) -> Markup {
    let Decision { path, from, label, rule, sealed, why, object, file } = decision;
    let (outcome, why) = match rule {
        Some(rule) => {
            (if *sealed { "sealed" } else { "lowered" }, format!("according to {}", decision::rule_name(*rule)))
        }
        None => ("stays", why.clone().unwrap_or_default()),
    };
    html! {
        tr data-outcome=(outcome) {
            td { (path) }
            td { (from) @if rule.is_some() { " → " (label) } }
            td { @if let Some(file) = file { (file.isl) } }
            td { @if let Some(file) = file { (format::evidence(file.evidence)) } }
            td { span class=(outcome) { (outcome) } }
            td {
                @if let Some(object) = object.filter(|&object| decisions.inventory.assessment.file(object).is_ok()) {
                    details { summary { (why) } (drawing::lineage(decisions, object)) }
                } @else {
                    (why)
                }
            }
        }
    }
}
