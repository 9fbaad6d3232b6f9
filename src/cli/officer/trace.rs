//! `mls trace`: an object's lineage, as a tree.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use rustc_hash::FxHashSet;
use serde::Serialize;

use super::format::{self, or_else};
use crate::cli::output::{self, STRONG};
use crate::journal::{Purpose, Question};
use crate::label::Label;
use crate::officer::{Inventory, ResolvedPath};
use crate::provenance::{CommandId, LineageEntry, ObjectId, ObjectRef};
use crate::text::Text;
use crate::tree::{Asker, Tree};

const EXAMPLES: &str = "\
Examples:
  mls trace report.pdf               what it was made from
  mls trace prices.csv --forward     what was made from it";

/// Deeper lineage than this is not indented further.
const DEEPEST: usize = 40;
/// No more commands than this are carried past entries that are left out.
const MAX_COMMANDS: usize = 8;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct TraceArguments {
    /// The object, or the last name of one that is gone
    #[arg(value_hint = clap::ValueHint::AnyPath)]
    path: PathBuf,
    /// Show where its content went, not where it came from
    #[arg(long)]
    forward: bool,
    /// Also show temporary files, listings of directories at label 0, and every file of a unit such as .git
    #[arg(long)]
    all: bool,
    /// Print a JSON object a line. It leaves nothing out
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct TraceJson<'a> {
    path: Text,
    label: Option<&'a Label>,
    /// The object before it in the trace.
    parent: Option<Text>,
    commands: Vec<&'a Text>,
    /// The hosts that it was made from directly.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    hosts: Vec<&'a Text>,
}

impl TraceArguments {
    pub fn run(self) -> Result<()> {
        let tree = super::tree_for(&self.path)?;
        let located = ResolvedPath::of_argument(&tree, &self.path);
        let mut question = Question {
            purpose: if self.forward { Purpose::Products } else { Purpose::Sources },
            ..Question::default()
        };
        match &located {
            Ok(it) => question.objects.push(ObjectRef { path: tree.name_of(&it.path), key: it.object.info.key }),
            Err(_) => question.last_name = Some(super::name_for(&tree, &self.path)?),
        }
        let inventory = Inventory::for_question(&tree, Asker::Officer, &question)?;
        let graph = inventory.graph();
        let object = match located {
            Ok(located) => match inventory.object_for(&located.object.info, || tree.name_of(&located.path)) {
                Some(object) => object,
                None => return self.untouched(tree.name_of(&located.path), located.object.info.label.as_ref()),
            },
            Err(error) => graph.objects.last_named(&super::name_for(&tree, &self.path)?).ok_or(error)?,
        };
        let lineage = if self.forward { graph.products(&[object]) } else { graph.sources(object, usize::MAX).0 };
        if !self.json {
            let length = lineage.len();
            let shown = if self.all { lineage } else { without_noise(&tree, &inventory, lineage, self.forward) };
            draw(&tree, &inventory, &shown)?;
            if shown.len() < length {
                output::remark("mls", format_args!("--all shows {} more", length - shown.len()));
            }
            return Ok(());
        }
        let mut out = output::data();
        for LineageEntry { object, parent, commands, hosts, .. } in &lineage {
            let (path, hosts) = (inventory.name(&tree, *object), hosts.iter().map(|(host, _)| host).collect());
            let parent = parent.map(|parent| inventory.name(&tree, lineage[parent].object));
            let commands = commands.iter().map(|&command| &graph[command].line).collect();
            format::json_line(&mut out, &TraceJson { path, label: inventory.label(*object), parent, commands, hosts })?;
        }
        Ok(out.flush()?)
    }

    fn untouched(&self, path: Text, label: Option<&Label>) -> Result<()> {
        let mut out = output::data();
        if self.json {
            format::json_line(
                &mut out,
                &TraceJson { path, label, parent: None, commands: Vec::new(), hosts: Vec::new() },
            )?;
        } else {
            writeln!(out, "{path} ({}): no session has read or written it", or_else(label, "no label"))?;
        }
        Ok(out.flush()?)
    }
}

/// Leaves out what explains no label. What lay behind such an entry takes its place, and its commands.
fn without_noise(
    tree: &Tree,
    inventory: &Inventory,
    lineage: Vec<LineageEntry>,
    is_forward: bool,
) -> Vec<LineageEntry> {
    let parents: FxHashSet<_> = lineage.iter().filter_map(|entry| entry.parent).collect();
    let (mut shown, mut units) = (Vec::<LineageEntry>::new(), FxHashSet::default());
    // For each entry, the index in `shown` of itself or of what stands for it, and the commands passed since.
    let mut places = Vec::<(usize, Vec<CommandId>)>::new();
    for (index, mut entry) in lineage.into_iter().enumerate() {
        let Some(parent) = entry.parent else {
            places.push((shown.len(), Vec::new()));
            shown.push(entry);
            continue;
        };
        let (parent, mut commands) = places[parent].clone();
        entry.commands.retain(|command| !commands.contains(command));
        let at = if is_forward { commands.len() } else { 0 };
        commands.splice(at..at, entry.commands);
        let (name, object) = (inventory.name(tree, entry.object), entry.object);
        let is_temporary = is_gone(inventory, object) && name.as_path().is_absolute();
        let is_low_listing = inventory.label(object).is_some_and(Label::is_lowest)
            && tree.path.join(name.as_path()).symlink_metadata().is_ok_and(|it| it.is_dir());
        let unit = name.as_path().ancestors().skip(1).find(|it| tree.policy.units.matches(Text::of(it).bytes(), true));
        let is_noise = is_temporary && (is_forward || parents.contains(&index))
            || is_low_listing
            || unit.is_some_and(|unit| !units.insert(unit.to_owned()));
        if is_noise && entry.hosts.is_empty() {
            commands.truncate(MAX_COMMANDS);
            places.push((parent, commands));
        } else {
            places.push((shown.len(), Vec::new()));
            shown.push(LineageEntry { parent: Some(parent), commands, ..entry });
        }
    }
    shown
}

fn draw(tree: &Tree, inventory: &Inventory, lineage: &[LineageEntry]) -> Result<()> {
    let mut children = vec![Vec::new(); lineage.len()];
    for (index, entry) in lineage.iter().enumerate() {
        entry.parent.inspect(|&parent| children[parent].push(index));
    }
    let (mut out, mut waiting) = (output::stdout(), vec![(0, String::new(), "", "")]);
    while let Some((index, indent, branch, below)) = waiting.pop() {
        let entry = &lineage[index];
        write!(
            out,
            "{indent}{branch}{STRONG}{}{STRONG:#} ({})",
            inventory.name(tree, entry.object),
            about(inventory, entry)
        )?;
        let commands = if index == 0 && lineage.len() == 1 && entry.hosts.is_empty() {
            inventory.graph().writers(entry.object)
        } else {
            entry.commands.clone()
        };
        writeln!(out, "{}", by(inventory, &commands))?;
        let indent = if indent.chars().count() < 3 * DEEPEST { indent + below } else { indent };
        for (place, (host, commands)) in entry.hosts.iter().enumerate() {
            let branch =
                if place + 1 == entry.hosts.len() && children[index].is_empty() { "└─ " } else { "├─ " };
            writeln!(out, "{indent}{branch}{STRONG}{host}{STRONG:#} (a host){}", by(inventory, commands))?;
        }
        for (place, &child) in children[index].iter().rev().enumerate() {
            let (branch, below) = if place == 0 { ("└─ ", "   ") } else { ("├─ ", "│  ") };
            waiting.push((child, indent.clone(), branch, below));
        }
    }
    Ok(out.flush()?)
}

fn by(inventory: &Inventory, commands: &[CommandId]) -> String {
    let commands: Vec<_> = commands.iter().map(|&command| format::command(inventory.graph(), command)).collect();
    if commands.is_empty() { String::new() } else { format!(" by {}", commands.join(", ")) }
}

fn about(inventory: &Inventory, &LineageEntry { object, is_current, .. }: &LineageEntry) -> String {
    let mut facts = vec![or_else(inventory.label(object), "no label")];
    if let Ok((file_odi, _)) = inventory.assessment.file(object) {
        facts.push(format!("2ISL {}, {}", file_odi.isl, format::evidence(file_odi.evidence)));
    }
    if is_gone(inventory, object) {
        facts.push("gone".into());
    } else if !is_current {
        facts.push("overwritten since".into());
    }
    facts.join(", ")
}

/// Whether an object no longer exists. The survey covers only the tree, so an object outside it is taken to exist,
/// unless it has an id: then it was a session's temporary file.
fn is_gone(inventory: &Inventory, object: ObjectId) -> bool {
    let known = &inventory.graph()[object];
    inventory.entry_of(object).is_none() && (known.has_id || known.path.as_path().is_relative())
}
