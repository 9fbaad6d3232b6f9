//! `--report`: one HTML page that needs no network. Its script only filters the decisions.
//!
//! File names, command lines and the text of files are chosen by programs in sessions, and the officer opens the page
//! outside any. So all markup is either a constant or a `maud` template, which escapes every value in it.

use std::cmp::Reverse;
use std::io::{self, BufWriter, Write};

use anyhow::{Context, Result};
use indexmap::IndexMap;
use maud::{Markup, html};

use super::decision::{Decision, Decisions};
use super::drawing;
use super::review::{self, Review};
use crate::cli::officer::format;
use crate::cli::output;
use crate::officer::OutputFile;
use crate::text::Text;

const HEAD: &str = include_str!("report-head.html");
const FILTER: &str = include_str!("report-filter.html");
/// The directories of a section start unfolded if it has no more decisions than this.
pub const MAX_UNFOLDED: usize = 30;
/// Of the files in one directory that have one reason, this many get a drawing. Each takes some kilobytes.
const MAX_DRAWINGS: usize = 100;

pub fn write(document: OutputFile, decisions: &Decisions<'_>, review: &Review, is_dry_run: bool) -> Result<()> {
    let mut out = BufWriter::new(&document.file);
    page(&mut out, decisions, review, is_dry_run).and_then(|()| out.flush()).context("cannot write the report")?;
    drop(out);
    if !document.is_labelled {
        output::remark("odef", "the report's file system keeps no labels: store it where no session can read it");
    }
    document.publish()
}

/// The rows are written one at a time, since with their drawings a large tree has too many to keep in memory.
fn page(out: &mut impl Write, decisions: &Decisions<'_>, review: &Review, is_dry_run: bool) -> io::Result<()> {
    let owned: Vec<_> = decisions.all().collect();
    let all: Vec<_> = owned.iter().collect();
    writeln!(out, "{HEAD}{}", header(decisions, &all, is_dry_run).0)?;
    writeln!(out, "{}{}\n{FILTER}", review::sections(decisions, review, &all).0, by_reason(&all).0)?;
    for (directory, group) in by_directory(decisions, &all) {
        let open = if all.len() <= MAX_UNFOLDED { " open" } else { "" };
        let summary = html! {
            summary {
                code { (directory) }
                @for (outcome, alike) in grouped(&group, outcome) { " " span class=(outcome) { (objects(&alike)) " " (outcome) } }
                " " span.about { (bytes(&group)) }
            }
        };
        writeln!(out, "<details class=directory{open}>{}<table>{}", summary.0, columns().0)?;
        for (_, alike) in grouped(&group, |decision| (decision.rule.is_some(), decision.heading)) {
            let reason = html! { tr.reason { th colspan="7" { (reason(alike[0])) ": " (total(&alike)) } } };
            writeln!(out, "<tbody>{}", reason.0)?;
            for (place, decision) in alike.iter().enumerate() {
                writeln!(out, "{}", row(decisions, decision, place < MAX_DRAWINGS).0)?;
            }
        }
        writeln!(out, "</table></details>")?;
    }
    Ok(())
}

pub type Group<'a> = Vec<&'a Decision<'a>>;

fn grouped<'a, K: std::hash::Hash + Eq>(all: &Group<'a>, key: impl Fn(&Decision<'_>) -> K) -> IndexMap<K, Group<'a>> {
    let mut groups = IndexMap::<K, Group<'a>>::new();
    all.iter().for_each(|&decision| groups.entry(key(decision)).or_default().push(decision));
    groups
}

pub fn by_directory<'a>(decisions: &Decisions<'_>, all: &Group<'a>) -> Vec<(String, Group<'a>)> {
    let groups = grouped(all, |decision| decisions.inventory.survey.entries[decision.index].parent);
    let name =
        |parent: Option<usize>| format!("{}/", decisions.name(parent.unwrap_or(0)).to_string().trim_end_matches('/'));
    groups.into_iter().map(|(parent, group)| (name(parent), group)).collect()
}

pub fn total(group: &Group<'_>) -> String {
    format!("{} {}, {}", objects(group), if objects(group) == 1 { "object" } else { "objects" }, bytes(group))
}

fn objects(group: &Group<'_>) -> usize {
    group.iter().map(|decision| decision.objects).sum()
}

fn bytes(group: &Group<'_>) -> String {
    size(group.iter().map(|decision| decision.bytes).sum())
}

pub fn size(bytes: u64) -> String {
    indicatif::DecimalBytes(bytes).to_string()
}

fn outcome(decision: &Decision<'_>) -> &'static str {
    match decision.rule {
        Some(_) if decision.sealed => "sealed",
        Some(_) => "lowered",
        None if decision.held => "held",
        None => "stays",
    }
}

fn reason(decision: &Decision<'_>) -> String {
    format!("{}{}", if decision.rule.is_some() { "according to " } else { "" }, decision.heading)
}

fn header(decisions: &Decisions<'_>, all: &Group<'_>, is_dry_run: bool) -> Markup {
    let (tree, request, outcomes) = (decisions.tree, decisions.request, grouped(all, outcome));
    let title =
        format!("Downgrade of {} to {}", output::user_name(request.uid), tree.policy.describe(&request.clearance));
    let now = format::time(jiff::Timestamp::now().as_millisecond());
    let flags =
        [(request.proof_only, "Proof only"), (request.by_sources, "By sources"), (request.no_private, "No seals")];
    let tiles =
        [("held", "held for review"), ("sealed", "lowered and sealed"), ("lowered", "lowered"), ("stays", "staying")];
    let none = Vec::new();
    html! {
        title { (title) }
        h1 { (title) }
        p.about {
            @if is_dry_run { b { "Dry run: nothing has changed." } } @else { "Applied." }
            @for (_, flag) in flags.iter().filter(|(is_given, _)| *is_given) { " " (flag) "." }
            " Tree " code { (Text::of(&tree.path)) } ", officer " (output::officer()) ", " (now) "."
        }
        ul.counts {
            @for (outcome, words) in tiles {
                @let group = outcomes.get(outcome).unwrap_or(&none);
                li class=(outcome) { b { (objects(group)) } " " (words) ", " (bytes(group)) }
            }
        }
    }
}

fn by_reason(all: &Group<'_>) -> Markup {
    let mut groups = grouped(all, |decision| (outcome(decision), decision.heading));
    groups.sort_by_key(|(outcome, _), group| (*outcome, Reverse(objects(group))));
    html! {
        h2 { "By reason" }
        table.reasons {
            thead { tr { th.word { "Outcome" } th { "Reason" } th.word.number { "Objects" } th.word.number { "Size" } } }
            @for ((outcome, _), group) in &groups {
                tr {
                    td { span class=(outcome) { (outcome) } }
                    td { a href="#filter" data-outcome=(outcome) { (reason(group[0])) } }
                    td.number { (objects(group)) }
                    td.number { (bytes(group)) }
                }
            }
        }
    }
}

fn columns() -> Markup {
    html! {
        thead {
            tr {
                th.name { "Object" } th.word.number { "Size" } th.short { "Label" } th.short { "2ISL" }
                th.word { "Evidence" } th.word { "Outcome" } th { "Why" }
            }
        }
    }
}

fn row(decisions: &Decisions<'_>, decision: &Decision<'_>, is_drawn: bool) -> Markup {
    let Decision { path, from, label, rule, why, object, file, .. } = decision;
    let (outcome, why) = (outcome(decision), why.clone().unwrap_or_else(|| reason(decision)));
    html! {
        tr data-outcome=(outcome) {
            td { code { (path) } @if decision.objects > 1 { span.about { " (" (decision.objects) " objects)" } } }
            td.number { @if file.is_some() || decision.bytes > 0 { (size(decision.bytes)) } }
            td { (from) @if rule.is_some() { " → " (label) } }
            td { @if let Some(file) = file { (file.isl) } }
            td { @if let Some(file) = file { (format::evidence(file.evidence)) } }
            td { span class=(outcome) { (outcome) } }
            td {
                @if let Some(object) = object.filter(|&object| is_drawn && decisions.inventory.assessment.file(object).is_ok()) {
                    details { summary { (why) } (drawing::lineage(decisions, object)) }
                } @else {
                    (why)
                }
            }
        }
    }
}
