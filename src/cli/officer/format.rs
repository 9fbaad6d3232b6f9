//! Formatting that the officer's commands share.

use std::fmt::Display;
use std::io::Write;

use anyhow::Result;
use rustc_hash::FxHashSet;
use serde::Serialize;

use crate::officer::Inventory;
use crate::provenance::{CommandId, DowngradeRun, Evidence, NoEvidence, ObjectId, ProvenanceGraph};
use crate::tree::Tree;

/// One line of `--json`.
pub fn json_line(out: &mut impl Write, value: &impl Serialize) -> Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    Ok(writeln!(out)?)
}

pub fn or_else(value: Option<impl Display>, absent: &str) -> String {
    value.map_or_else(|| absent.to_owned(), |value| value.to_string())
}

/// The text, cut short with an ellipsis after `most` characters.
pub fn shortened(text: impl Display, most: usize) -> String {
    let mut text = text.to_string();
    if let Some((cut, _)) = text.char_indices().nth(most) {
        text.replace_range(cut.., "…");
    }
    text
}

/// A command line within a sentence.
pub fn command(graph: &ProvenanceGraph, command: CommandId) -> String {
    format!("`{}`", shortened(&graph[command].line, 120))
}

pub fn time(milliseconds: i64) -> String {
    or_else(jiff::Timestamp::from_millisecond(milliseconds).ok().map(|time| time.strftime("%F %T UTC")), "no time")
}

pub fn evidence(evidence: Evidence) -> &'static str {
    match evidence {
        Evidence::Copy => "copy",
        Evidence::Edited => "edited",
        Evidence::Authored => "authored",
        Evidence::Derived => "derived",
    }
}

pub fn no_evidence(no_evidence: NoEvidence) -> &'static str {
    match no_evidence {
        NoEvidence::Unrecorded => "the journal has no record of what it holds",
        NoEvidence::Unfinished => "its record is unfinished: a session is writing it, or died while it was",
        NoEvidence::Damaged => "its record was damaged, and `mls repair` could not save it",
        NoEvidence::Changed => "its content is not what the journal recorded last",
    }
}

/// Lists who has read any of `objects`: ever, or since a run of `odef`.
pub fn readers(
    out: &mut impl Write,
    (tree, inventory): (&Tree, &Inventory),
    objects: &FxHashSet<ObjectId>,
    since: Option<&DowngradeRun>,
) -> Result<()> {
    let graph = inventory.graph();
    let readers = graph.readers(objects, since);
    for &(reader, object) in &readers {
        let (name, session) = (inventory.name(tree, object), &graph[graph[reader].session]);
        let (line, time) = (command(graph, reader), time(graph[reader].time));
        writeln!(out, "{name} was read by {} at {} with {line}, started {time}", session.user, session.label)?;
    }
    if readers.is_empty() {
        writeln!(out, "No session is on record as having read any of it.")?;
    }
    let began = since.map_or(i64::MIN, |run| run.time);
    let unrecorded =
        graph.sessions.iter().filter(|session| !session.provenance && session.ended.is_none_or(|end| end >= began));
    match unrecorded.count() {
        0 => Ok(()),
        count => Ok(writeln!(out, "Sessions that ran with --no-provenance, and may have read or copied it: {count}.")?),
    }
}
