//! `mls trace`: an object's lineage, as a tree.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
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

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct TraceArguments {
    /// The object, or the last name of one that is gone
    #[arg(value_hint = clap::ValueHint::AnyPath)]
    path: PathBuf,
    /// Show where its content went, not where it came from
    #[arg(long)]
    forward: bool,
    /// Print a JSON object a line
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
            return draw(&tree, &inventory, &lineage);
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
