//! `mls export`: the provenance graph as W3C PROV-JSON, or for Graphviz.

use std::collections::BTreeMap;
use std::io::Write;

use anyhow::Result;
use serde_json::{Value, json};

use super::format::{self, or_else};
use crate::cli::output;
use crate::officer::Inventory;
use crate::provenance::{ExportGraph, Vertex};
use crate::tree::Tree;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  mls export --format prov-json >graph.json\n  mls export --format dot | dot -Tsvg >graph.svg"
)]
pub struct ExportArguments {
    /// The format to write to standard output
    #[arg(long, value_enum)]
    format: Format,
}

#[derive(Clone, clap::ValueEnum)]
enum Format {
    ProvJson,
    Dot,
}

struct Export<'a> {
    tree: &'a Tree,
    inventory: &'a Inventory,
    overview: ExportGraph,
}

impl ExportArguments {
    pub fn run(self) -> Result<()> {
        let tree = output::current_tree()?;
        let inventory = Inventory::load(&tree)?;
        let (export, mut out) =
            (Export { tree: &tree, inventory: &inventory, overview: inventory.graph().overview() }, output::data());
        match self.format {
            Format::ProvJson => export.prov(&mut out)?,
            Format::Dot => export.dot(&mut out)?,
        }
        Ok(out.flush()?)
    }
}

impl Export<'_> {
    fn title(&self, vertex: Vertex) -> String {
        match (vertex, self.inventory.graph().object_of_vertex(vertex)) {
            (_, Some((object, _))) => self.inventory.name(self.tree, object).to_string(),
            (Vertex::Command(command), _) => self.inventory.graph()[command].line.to_string(),
            (Vertex::Network, _) => "the network".into(),
            _ => "a channel".into(),
        }
    }

    fn is_command(&self, index: usize) -> bool {
        matches!(self.overview.vertices[index], Vertex::Command(_))
    }

    fn prov(&self, out: &mut impl Write) -> Result<()> {
        let (graph, id) = (self.inventory.graph(), |index: usize| format!("mls:n{index}"));
        let vertices = || self.overview.vertices.iter().copied().enumerate();
        let commands = || {
            vertices().filter_map(|(index, vertex)| match vertex {
                Vertex::Command(command) => Some((index, &graph[command], &graph[graph[command].session])),
                _ => None,
            })
        };
        write!(out, "{{\n\"prefix\": {}", json!({"mls": "urn:x-mls:"}))?;
        let users: BTreeMap<_, _> = graph.sessions.iter().map(|session| (session.uid, &session.user)).collect();
        section(
            out,
            "agent",
            users.into_iter().map(|(uid, user)| (format!("mls:user{uid}"), json!({"prov:label": user.to_string()}))),
        )?;
        section(out, "activity", commands().map(|(index, command, session)| {
            let started = jiff::Timestamp::from_millisecond(command.time).unwrap_or_default().to_string();
            (id(index), json!({"prov:label": command.line.to_string(), "prov:startTime": started, "mls:label": session.label}))
        }))?;
        section(
            out,
            "entity",
            vertices().filter(|&(index, _)| !self.is_command(index)).map(|(index, vertex)| {
                let mut entity = json!({"prov:label": self.title(vertex)});
                if let Some((object, evidence)) = graph.object_of_vertex(vertex) {
                    self.inventory.label(object).inspect(|label| entity["mls:label"] = json!(label));
                    evidence.inspect(|evidence| entity["mls:evidence"] = json!(evidence));
                }
                (id(index), entity)
            }),
        )?;
        section(
            out,
            "wasAssociatedWith",
            commands().map(|(index, _, session)| {
                (
                    format!("_:a{index}"),
                    json!({"prov:activity": id(index), "prov:agent": format!("mls:user{}", session.uid)}),
                )
            }),
        )?;
        // Each relation with whether its two ends are commands, and with PROV's names for them.
        for (relation, ends, cause, effect) in [
            ("used", (false, true), "prov:entity", "prov:activity"),
            ("wasGeneratedBy", (true, false), "prov:activity", "prov:entity"),
            ("wasInformedBy", (true, true), "prov:informant", "prov:informed"),
            ("wasDerivedFrom", (false, false), "prov:usedEntity", "prov:generatedEntity"),
        ] {
            let edges = self.overview.edges.iter().enumerate();
            let edges = edges.filter(|&(_, &(from, to))| (self.is_command(from), self.is_command(to)) == ends);
            section(
                out,
                relation,
                edges.map(|(index, &(from, to))| (format!("_:e{index}"), json!({cause: id(from), effect: id(to)}))),
            )?;
        }
        Ok(writeln!(out, "\n}}")?)
    }

    fn dot(&self, out: &mut impl Write) -> Result<()> {
        // Graphviz reads backslash sequences and entities in a label.
        let quoted =
            |text: String| format::shortened(text, 80).replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
        writeln!(out, "digraph provenance {{\n  rankdir=LR;")?;
        for (index, &vertex) in self.overview.vertices.iter().enumerate() {
            let (shape, note) = match (vertex, self.inventory.graph().object_of_vertex(vertex)) {
                (_, Some((object, _))) => {
                    ("note", format!("\\nat {}", quoted(or_else(self.inventory.label(object), "?"))))
                }
                (Vertex::Command(_), _) => ("box", String::new()),
                _ => ("ellipse", String::new()),
            };
            writeln!(out, "  n{index} [shape={shape}, label=\"{}{note}\"];", quoted(self.title(vertex)))?;
        }
        for (from, to) in &self.overview.edges {
            writeln!(out, "  n{from} -> n{to};")?;
        }
        Ok(writeln!(out, "}}")?)
    }
}

/// One member of the document, written a record at a time so that a large graph is not held twice.
fn section(out: &mut impl Write, name: &str, records: impl Iterator<Item = (String, Value)>) -> Result<()> {
    write!(out, ",\n\"{name}\": {{")?;
    for (index, (id, record)) in records.enumerate() {
        write!(out, "{}\n  \"{id}\": {record}", if index == 0 { "" } else { "," })?;
    }
    Ok(write!(out, "\n}}")?)
}
