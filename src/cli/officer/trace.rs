//! `mls trace`: an object's lineage, as a tree.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use super::format::{self, or_else};
use crate::cli::output::{self, STRONG};
use crate::label::Label;
use crate::officer::{Inventory, ResolvedPath};
use crate::provenance::{Hop, ObjectId};
use crate::text::Text;
use crate::tree::Tree;

const EXAMPLES: &str = "\
Examples:
  mls trace report.pdf               what it was made from
  mls trace prices.csv --forward     what was made from it";

/// Deeper lineage than this is not indented further.
const DEEPEST: usize = 40;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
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
struct Line<'a> {
    path: Text,
    label: Option<&'a Label>,
    /// The object before it in the trace.
    parent: Option<Text>,
    commands: Vec<&'a Text>,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let tree = super::tree_for(&self.path)?;
        let inventory = Inventory::load(&tree)?;
        let graph = inventory.graph();
        let object = match ResolvedPath::of_argument(&tree, &self.path) {
            Ok(located) => match inventory.object_for(&located.object.info, || tree.name_of(&located.path)) {
                Some(object) => object,
                None => return self.untouched(tree.name_of(&located.path), located.object.info.label.as_ref()),
            },
            Err(error) => graph.objects.called(&super::name_for(&tree, &self.path)?).ok_or(error)?,
        };
        let hops = if self.forward { graph.products(&[object]) } else { graph.sources(object, usize::MAX).0 };
        if !self.json {
            return draw(&tree, &inventory, &hops);
        }
        let mut out = output::data();
        for Hop { object, parent, commands, .. } in &hops {
            let parent = parent.map(|parent| inventory.name(&tree, hops[parent].object));
            let commands = commands.iter().map(|&command| &graph[command].line).collect();
            format::json_line(
                &mut out,
                &Line { path: inventory.name(&tree, *object), label: inventory.label(*object), parent, commands },
            )?;
        }
        Ok(out.flush()?)
    }

    fn untouched(&self, path: Text, label: Option<&Label>) -> Result<()> {
        let mut out = output::data();
        if self.json {
            format::json_line(&mut out, &Line { path, label, parent: None, commands: Vec::new() })?;
        } else {
            writeln!(out, "{path} ({}): no session has read or written it", or_else(label, "no label"))?;
        }
        Ok(out.flush()?)
    }
}

fn draw(tree: &Tree, inventory: &Inventory, hops: &[Hop]) -> Result<()> {
    let mut children = vec![Vec::new(); hops.len()];
    for (index, hop) in hops.iter().enumerate() {
        hop.parent.inspect(|&parent| children[parent].push(index));
    }
    let (mut out, mut waiting) = (output::stdout(), vec![(0, String::new(), "", "")]);
    while let Some((index, indent, branch, below)) = waiting.pop() {
        let hop = &hops[index];
        write!(
            out,
            "{indent}{branch}{STRONG}{}{STRONG:#} ({})",
            inventory.name(tree, hop.object),
            about(inventory, hop)
        )?;
        let commands =
            if index == 0 && hops.len() == 1 { inventory.graph().writers(hop.object) } else { hop.commands.clone() };
        let commands: Vec<_> =
            commands.into_iter().map(|command| format::command(inventory.graph(), command)).collect();
        writeln!(out, "{}{}", if commands.is_empty() { "" } else { " by " }, commands.join(", "))?;
        let indent = if indent.chars().count() < 3 * DEEPEST { indent + below } else { indent };
        for (place, &child) in children[index].iter().rev().enumerate() {
            let (branch, below) = if place == 0 { ("└─ ", "   ") } else { ("├─ ", "│  ") };
            waiting.push((child, indent.clone(), branch, below));
        }
    }
    Ok(out.flush()?)
}

fn about(inventory: &Inventory, &Hop { object, is_current, .. }: &Hop) -> String {
    let mut facts = vec![or_else(inventory.label(object), "no label")];
    if let Ok((holding, _)) = inventory.assessment.file(object) {
        facts.push(format!("2ISL {}, {}", holding.isl, format::evidence(holding.evidence)));
    }
    if is_gone(inventory, object) {
        facts.push("gone".into());
    } else if !is_current {
        facts.push("overwritten since".into());
    }
    facts.join(", ")
}

/// What lies outside the tree is not surveyed, but a session's temporary files end with it.
fn is_gone(inventory: &Inventory, object: ObjectId) -> bool {
    let known = &inventory.graph()[object];
    inventory.entry_of(object).is_none() && (known.has_id || known.path.as_path().is_relative())
}
