//! A file's lineage as a small SVG picture: sources on the left, the file on the right.

use maud::{Markup, html};

use super::decision::Decisions;
use crate::cli::officer::format::{self, or_else, shortened};
use crate::provenance::{LineageEntry, ObjectId};

/// A picture of more objects than this could not be read. `mls trace` has them all.
const MAX_SOURCES: usize = 12;
const BOX: (usize, usize) = (190, 40);
/// From one box to the next, across and down.
const PITCH: (usize, usize) = (430, 52);

/// The top left corner of a box.
type Corner = (usize, usize);

pub fn lineage(decisions: &Decisions<'_>, object: ObjectId) -> Markup {
    let (lineage, is_truncated) = decisions.inventory.graph().sources(object, MAX_SOURCES);
    let places = places(&lineage);
    let (columns, rows) =
        places.iter().fold((0, 0), |(columns, rows), &(depth, row)| (depth.max(columns), row.max(rows)));
    let corner = |index: usize| ((columns - places[index].0) * PITCH.0 + 1, places[index].1 * PITCH.1 + 1);
    html! {
        div.drawing {
            svg width=(columns * PITCH.0 + BOX.0 + 2) height=(rows * PITCH.1 + BOX.1 + 2) role="img" {
                @for (index, entry) in lineage.iter().enumerate() {
                    @if let Some(parent) = entry.parent { (arrow(decisions, entry, corner(index), corner(parent))) }
                    (object_box(decisions, entry.object, corner(index)))
                }
            }
            @if is_truncated { p { "There is more: " code { "mls trace" } " shows it all." } }
        }
    }
}

/// The arrow from a source to what was made from it, with the commands that did so.
fn arrow(decisions: &Decisions<'_>, source: &LineageEntry, from: Corner, to: Corner) -> Markup {
    let graph = decisions.inventory.graph();
    let lines: Vec<_> = source.commands.iter().map(|&command| shortened(&graph[command].line, 300)).collect();
    let lines = lines.join(" → ");
    let (from_x, from_y, to_x, to_y) = (from.0 + BOX.0, from.1 + BOX.1 / 2 + 6, to.0, to.1 + BOX.1 / 2 + 6);
    html! {
        path d=(format!("M{from_x} {from_y}H{}V{to_y}H{to_x}m-7 -4l7 4l-7 4", to_x - 16)) {}
        text.command x=(from_x + 8) y=(from_y - 6) { title { (lines) } (shortened(&lines, 30)) }
    }
}

/// An object's box, coloured by whether the new clearance dominates what it holds.
fn object_box(decisions: &Decisions<'_>, object: ObjectId, (x, y): Corner) -> Markup {
    let inventory = decisions.inventory;
    let name = inventory.name(decisions.tree, object).to_string();
    let (about, isl) = match inventory.assessment.file(object) {
        Ok((file, _)) => (format!("2ISL {}, {}", file.isl, format::evidence(file.evidence)), Some(file.isl)),
        Err(_) => (format!("at {}", or_else(inventory.label(object), "no label")), inventory.label(object).cloned()),
    };
    let class = if isl.is_some_and(|isl| decisions.request.clearance.dominates(&isl)) { "low" } else { "high" };
    html! {
        g class=(class) transform=(format!("translate({x} {y})")) {
            title { (name) }
            rect width=(BOX.0) height=(BOX.1) rx="5" {}
            text x="8" y="17" { (tail(&name, 23)) }
            text.about x="8" y="32" { (shortened(about, 26)) }
        }
    }
}

/// Each entry's column and row. An entry is level with its first source, and each further source gets new rows.
fn places(lineage: &[LineageEntry]) -> Vec<(usize, usize)> {
    let mut heights = vec![0; lineage.len()];
    for (index, entry) in lineage.iter().enumerate().rev() {
        heights[index] = heights[index].max(1);
        entry.parent.inspect(|&parent| heights[parent] += heights[index]);
    }
    let (mut places, mut next_row) = (Vec::<(usize, usize)>::new(), vec![0; lineage.len()]);
    for (index, entry) in lineage.iter().enumerate() {
        places.push(entry.parent.map_or((0, 0), |parent| (places[parent].0 + 1, next_row[parent])));
        entry.parent.inspect(|&parent| next_row[parent] += heights[index]);
        next_row[index] = places[index].1;
    }
    places
}

/// The last `most` characters of a path, which say more than its first.
fn tail(name: &str, most: usize) -> String {
    name.char_indices()
        .nth_back(most - 1)
        .filter(|&(cut, _)| cut > 0)
        .map_or(name.to_owned(), |(cut, _)| format!("…{}", &name[cut..]))
}
