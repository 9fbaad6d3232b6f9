//! A file's lineage as a small SVG picture: sources on the left, the file on the right.

use std::io::{self, Write};

use super::decision::Decisions;
use super::report::Html;
use crate::cli::officer::format::{self, or_else, shortened};
use crate::provenance::{Hop, ObjectId};

/// A picture of more objects than this could not be read. `mls trace` has them all.
const MOST: usize = 12;
const BOX: (usize, usize) = (190, 40);
/// From one box to the next, across and down.
const PITCH: (usize, usize) = (430, 52);

pub fn lineage(out: &mut impl Write, decisions: &Decisions<'_>, object: ObjectId) -> io::Result<()> {
    let (inventory, graph) = (decisions.inventory, decisions.inventory.graph());
    let (hops, is_cut) = graph.sources(object, MOST);
    let places = places(&hops);
    let (columns, rows) =
        places.iter().fold((0, 0), |(columns, rows), &(depth, row)| (depth.max(columns), row.max(rows)));
    let corner = |index: usize| ((columns - places[index].0) * PITCH.0 + 1, places[index].1 * PITCH.1 + 1);
    let (width, height) = (columns * PITCH.0 + BOX.0 + 2, rows * PITCH.1 + BOX.1 + 2);
    write!(out, r#"<div class="drawing"><svg width="{width}" height="{height}" role="img">"#)?;
    for (index, hop) in hops.iter().enumerate() {
        let (x, y) = corner(index);
        if let Some((to_x, to_y)) = hop.parent.map(corner) {
            let (from_x, from_y, to_y) = (x + BOX.0, y + BOX.1 / 2 + 6, to_y + BOX.1 / 2 + 6);
            let lines: Vec<_> = hop.commands.iter().map(|&command| shortened(&graph[command].line, 300)).collect();
            let lines = lines.join(" → ");
            write!(out, r#"<path d="M{from_x} {from_y}H{}V{to_y}H{to_x}m-7 -4l7 4l-7 4"/>"#, to_x - 16)?;
            write!(out, r#"<text x="{}" y="{}" class="command">"#, from_x + 8, from_y - 6)?;
            write!(out, "<title>{}</title>{}</text>", Html(&lines), Html(shortened(&lines, 30)))?;
        }
        let name = inventory.name(decisions.tree, hop.object).to_string();
        let (about, held) = match inventory.assessment.file(hop.object) {
            Ok((file, _)) => (format!("2ISL {}, {}", file.isl, format::evidence(file.evidence)), Some(file.isl)),
            Err(_) => (
                format!("at {}", or_else(inventory.label(hop.object), "no label")),
                inventory.label(hop.object).cloned(),
            ),
        };
        let class = if held.is_some_and(|held| decisions.request.clearance.dominates(&held)) { "low" } else { "high" };
        write!(out, r#"<g class="{class}" transform="translate({x} {y})"><title>{}</title>"#, Html(&name))?;
        write!(
            out,
            r#"<rect width="{}" height="{}" rx="5"/><text x="8" y="17">{}</text>"#,
            BOX.0,
            BOX.1,
            Html(tail(&name, 23))
        )?;
        write!(out, r#"<text x="8" y="32" class="about">{}</text></g>"#, Html(shortened(about, 26)))?;
    }
    write!(
        out,
        "</svg>{}</div>",
        if is_cut { "<p>There is more: <code>mls trace</code> shows it all.</p>" } else { "" }
    )
}

/// Each hop's depth and row. A hop is level with its first source, and each further one gets new rows.
fn places(hops: &[Hop]) -> Vec<(usize, usize)> {
    let mut heights = vec![0; hops.len()];
    for (index, hop) in hops.iter().enumerate().rev() {
        heights[index] = heights[index].max(1);
        hop.parent.inspect(|&parent| heights[parent] += heights[index]);
    }
    let (mut places, mut next_row) = (Vec::<(usize, usize)>::new(), vec![0; hops.len()]);
    for (index, hop) in hops.iter().enumerate() {
        places.push(hop.parent.map_or((0, 0), |parent| (places[parent].0 + 1, next_row[parent])));
        hop.parent.inspect(|&parent| next_row[parent] += heights[index]);
        next_row[index] = places[index].1;
    }
    places
}

/// The end of a path says more than its start.
fn tail(name: &str, most: usize) -> String {
    name.char_indices()
        .nth_back(most - 1)
        .filter(|&(cut, _)| cut > 0)
        .map_or(name.to_owned(), |(cut, _)| format!("…{}", &name[cut..]))
}
