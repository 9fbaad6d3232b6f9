//! `--report`: one page that needs no network. It is whole without its script, which only filters.

use std::fmt::{self, Display};
use std::io::{self, BufWriter, Write};

use anyhow::{Context, Result};

use super::decision::{self, Counts, Decision, Decisions};
use super::drawing;
use crate::cli::officer::format::{self, shortened};
use crate::cli::output;
use crate::officer::Document;
use crate::text::Text;

const HEAD: &str = include_str!("report-head.html");
const FILTER: &str = include_str!("report-filter.html");
/// No more command lines than this are shown for one file.
const MOST_COMMANDS: usize = 8;

/// Someone's text, which stays text in a page.
pub struct Html<T>(pub T);

impl<T: Display> Display for Html<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = self.0.to_string();
        out.write_str(&text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;"))
    }
}

pub fn write(document: Document, decisions: &Decisions<'_>, is_dry_run: bool) -> Result<()> {
    let mut out = BufWriter::new(&document.file);
    page(&mut out, decisions, is_dry_run).and_then(|()| out.flush()).context("cannot write the report")?;
    drop(out);
    if !document.is_labelled {
        output::remark("odef", "the report's file system keeps no labels: store it where no session can read it");
    }
    document.publish()
}

/// Whether a file goes down on weaker evidence than a proof.
fn needs_an_eye(decision: &Decision<'_>) -> bool {
    decision.ground.is_some() && (decision.sealed || decision.file.is_some_and(|file| file.is_derived))
}

fn page(out: &mut impl Write, decisions: &Decisions<'_>, is_dry_run: bool) -> io::Result<()> {
    let (tree, request, mut counts) = (decisions.tree, decisions.request, Counts::default());
    let mut first: Vec<_> = decisions.all().inspect(|decision| counts.add(decision)).filter(needs_an_eye).collect();
    first.sort_by_key(|decision| !decision.sealed);
    let (user, clearance) = (Html(output::user_name(request.uid)), Html(tree.policy.describe(&request.clearance)));
    writeln!(
        out,
        "{HEAD}<title>Downgrade of {user} to {clearance}</title>\n<h1>Downgrade of {user} to {clearance}</h1>"
    )?;
    let state = if is_dry_run { "<b>Dry run: nothing has changed.</b>" } else { "Applied." };
    let proof = if request.proof_only { " Proof only." } else { "" };
    let (officer, now) = (Html(output::officer()), format::time(jiff::Timestamp::now().as_millisecond()));
    writeln!(
        out,
        "<p class=about>{state}{proof} Tree <code>{}</code>, officer {officer}, {now}.</p>",
        Html(Text::of(&tree.path))
    )?;
    write!(out, "<ul class=counts>")?;
    let Counts { lowered, sealed, staying, .. } = counts;
    for (count, class, what) in [
        (lowered, "lowered", "lowered"),
        (sealed, "sealed", "of them sealed"),
        (first.len() - sealed, "sealed", "of them on derived evidence"),
        (staying, "stays", "staying"),
    ] {
        write!(out, "<li class={class}><b>{count}</b> {what}")?;
    }
    writeln!(out, "</ul>\n<h2>Look at these first</h2>")?;
    review(out, decisions, &first)?;
    writeln!(out, "<h2>All decisions</h2>\n{FILTER}")?;
    writeln!(
        out,
        "<table id=decisions><thead><tr><th class=name>Object<th class=short>Label<th class=short>2ISL<th class=word>Evidence<th class=word>Outcome<th>Why<tbody>"
    )?;
    decisions.all().try_for_each(|decision| row(out, decisions, &decision))?;
    writeln!(out, "</table>")
}

fn review(out: &mut impl Write, decisions: &Decisions<'_>, first: &[Decision<'_>]) -> io::Result<()> {
    if first.is_empty() {
        return writeln!(out, "<p>Nothing: no file is sealed, and none is lowered on derived evidence.</p>");
    }
    writeln!(
        out,
        "<p class=about>A sealed file may hold secrets that its owner retyped. A derived one was written by programs that could have hidden more in it, and their command lines are trusted.</p>"
    )?;
    writeln!(out, "<div class=first><table><thead><tr><th class=name>File<th class=word>Concern<th>Commands<tbody>")?;
    let graph = decisions.inventory.graph();
    for Decision { path, sealed, object, .. } in first {
        write!(
            out,
            "<tr><td>{}<td><span class=sealed>{}</span><td>",
            Html(path),
            if *sealed { "sealed" } else { "derived" }
        )?;
        let hops = object.iter().flat_map(|&object| graph.sources(object, MOST_COMMANDS).0);
        let mut commands: Vec<_> =
            hops.flat_map(|hop| hop.commands).chain(object.iter().flat_map(|&object| graph.writers(object))).collect();
        commands.sort_unstable();
        commands.dedup();
        let omitted = commands.len().saturating_sub(MOST_COMMANDS);
        if omitted > 0 {
            write!(out, "<div class=about>{omitted} earlier, and then:</div>")?;
        }
        for &command in &commands[omitted..] {
            write!(out, "<div><code>{}</code></div>", Html(shortened(&graph[command].line, 1000)))?;
        }
        writeln!(out)?;
    }
    writeln!(out, "</table></div>")
}

fn row(out: &mut impl Write, decisions: &Decisions<'_>, decision: &Decision<'_>) -> io::Result<()> {
    let Decision { path, from, label, ground, sealed, why, object, file } = decision;
    let (outcome, labels) = match ground {
        Some(_) => (if *sealed { "sealed" } else { "lowered" }, format!("{from} → {label}")),
        None => ("stays", from.to_string()),
    };
    let isl = format::or_else(file.map(|file| &file.isl), "");
    let evidence = file.map_or("", |file| format::evidence(file.evidence));
    let why =
        ground.map(|ground| format!("according to {}", decision::ground(ground))).or(why.clone()).unwrap_or_default();
    write!(out, "<tr data-outcome={outcome}><td>{}<td>{labels}<td>{isl}<td>{evidence}", Html(path))?;
    write!(out, "<td><span class={outcome}>{outcome}</span><td>")?;
    match object.filter(|&object| decisions.inventory.assessment.file(object).is_ok()) {
        Some(object) => {
            write!(out, "<details><summary>{}</summary>", Html(why))?;
            drawing::lineage(out, decisions, object)?;
            writeln!(out, "</details>")
        }
        None => writeln!(out, "{}", Html(why)),
    }
}
