//! The start of the report: what needs a person.

use maud::{Markup, html};
use rustc_hash::FxHashMap;

use super::decision::{Decision, Decisions};
use super::report::{Group, MAX_UNFOLDED, by_directory, size, total};
use crate::cli::officer::format::shortened;
use crate::provenance::{CommandId, ObjectId, ProvenanceGraph};
use crate::text::Text;

/// No more command lines than this are shown for one file.
const MAX_COMMANDS: usize = 8;
/// Of a sealed text file, this many bytes are read, and this many of their lines shown.
pub const PREVIEW_BYTES: usize = 400;
const PREVIEW_LINES: usize = 5;

/// What the report shows besides the decisions.
pub struct Review {
    /// By entry of the survey, the start of each text file that is lowered under a seal.
    pub previews: FxHashMap<usize, Vec<u8>>,
    /// The high files that the second look could not examine, each with the reason.
    pub unexamined: Vec<(Text, String)>,
}

pub fn sections(decisions: &Decisions<'_>, review: &Review, all: &Group<'_>) -> Markup {
    let such = |test: fn(&Decision<'_>) -> bool| all.iter().copied().filter(|&it| test(it)).collect::<Group<'_>>();
    let held = such(|it| it.held);
    let sealed = such(|it| it.rule.is_some() && it.sealed);
    let derived = such(|it| it.rule.is_some() && !it.sealed && it.file.is_some_and(|file| file.is_derived));
    let commands = |decision: &Decision<'_>| command_lines(decisions.inventory.graph(), decision.object);
    html! {
        h2 { "Look at these first" }
        @if held.is_empty() && sealed.is_empty() && derived.is_empty() && review.unexamined.is_empty() {
            p { "Nothing: no file is held or sealed, and none is lowered on derived evidence." }
        }
        (section(decisions, "Held for review", &held, |it| html! { (it.why.as_deref().unwrap_or_default()) },
            "These stay. Read each, lower the harmless ones with mls label, and run odef again."))
        @if !review.unexamined.is_empty() {
            h3 { "Not examined: " (review.unexamined.len()) }
            p.about { "The second look could not compare anything with these high files." }
            ul.scrolls { @for (name, why) in &review.unexamined { li { code { (name) } ": " (why) } } }
        }
        (section(decisions, "Sealed", &sealed, |it| html! { (preview(review, it)) details.about { summary { "commands" } (commands(it)) } },
            "These may hold secrets that their owner retyped. Only the owner can open them until mls release."))
        (section(decisions, "Lowered on derived evidence", &derived, commands,
            "The programs that wrote these could have hidden more in them, and their command lines are trusted."))
    }
}

fn section(
    decisions: &Decisions<'_>,
    title: &str,
    all: &Group<'_>,
    detail: impl Fn(&Decision<'_>) -> Markup,
    advice: &str,
) -> Markup {
    html! {
        @if !all.is_empty() {
            h3 { (title) ": " (total(all)) }
            p.about { (advice) }
            div.scrolls[all.len() > MAX_UNFOLDED] {
                @for (directory, group) in by_directory(decisions, all) {
                    details open[all.len() <= MAX_UNFOLDED || group.len() <= 3] {
                        summary { code { (directory) } " " span.about { (total(&group)) } }
                        table {
                            @for decision in group {
                                tr {
                                    td.name { code { (decision.path) } }
                                    td.word.number { (size(decision.bytes)) }
                                    td { (detail(decision)) }
                                }
                            }
                        }
                    }
                }
            }
        }
    }
}

/// [`Text`] shows control characters and bytes that are not UTF-8 as escapes.
fn preview(review: &Review, decision: &Decision<'_>) -> Markup {
    let Some(start) = review.previews.get(&decision.index) else { return html! {} };
    let lines: Vec<_> = start.split_inclusive(|&byte| byte == b'\n').take(PREVIEW_LINES).collect();
    let is_cut = (lines.iter().map(|line| line.len()).sum::<usize>() as u64) < decision.bytes;
    html! { pre { @for line in lines { (Text::new(line.trim_ascii_end())) "\n" } @if is_cut { "…" } } }
}

fn command_lines(graph: &ProvenanceGraph, object: Option<ObjectId>) -> Markup {
    let commands = object.map_or_else(Vec::new, |object| commands_behind(graph, object));
    let omitted = commands.len().saturating_sub(MAX_COMMANDS);
    html! {
        @if omitted > 0 { div.about { (omitted) " earlier commands, and then:" } }
        @for &command in &commands[omitted..] { div.about { code { "$ " (shortened(&graph[command].line, 1000)) } } }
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
