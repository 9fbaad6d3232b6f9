//! `mls show` and `mls status`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Serialize;

use super::format::{self, or_else};
use crate::cli::output::{self, STRONG};
use crate::cli::why;
use crate::journal::Question;
use crate::label::Label;
use crate::officer::{self, Inventory, Odi, SessionStatus};
use crate::policy::Sharing;
use crate::provenance::{Assessment, Kind, ObjectKey, ObjectRef};
use crate::text::Text;
use crate::tree::{Asker, Tree};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  mls show notes.txt\n  mls show --json * | jq 'select(.sealed)'")]
pub struct ShowArguments {
    /// The objects. A link is shown itself, and not followed
    #[arg(required = true, value_name = "PATH", value_hint = clap::ValueHint::AnyPath)]
    paths: Vec<PathBuf>,
    /// Print a JSON object a line
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
pub struct OdiJson<'a> {
    pub path: Text,
    #[serde(flatten)]
    pub odi: &'a Odi,
}

/// An assessment of the objects that sessions created among `objects`, and of what links among them point at. Labels
/// can be shown without it, so a damaged journal is only a warning here.
pub fn assessment(tree: &Tree, objects: impl Iterator<Item = ObjectKey>) -> Assessment {
    let owned = objects.filter(|key| matches!(key, ObjectKey::Id(_)));
    let objects = owned.map(|key| ObjectRef { path: Text::default(), key }).collect();
    let question = Question { objects, ..Question::default() };
    let load = || Inventory::for_question(tree, Asker::Officer, &question);
    let loaded = (!question.objects.is_empty()).then(load).and_then(|inventory| {
        let warn = |error: &anyhow::Error| {
            output::remark("mls", format_args!("each file counts as Public at its label: {error:#}"))
        };
        inventory.inspect_err(warn).ok()
    });
    loaded.map(|inventory| inventory.assessment).unwrap_or_default()
}

impl ShowArguments {
    pub fn run(self) -> Result<()> {
        let (tree, odis): (_, Vec<_>) = if why::is_in_session() {
            (None, self.paths.iter().map(|path| officer::query_odi(path)).collect::<Result<_>>()?)
        } else {
            let (tree, objects) = super::locate(&self.paths)?;
            let assessment = assessment(&tree, objects.iter().flat_map(|object| object.keys(&tree)));
            let odis = objects.iter().map(|object| Odi::of(&tree, &assessment, object)).collect();
            (Some(tree), odis)
        };
        let describe =
            |label: &Label| tree.as_ref().map_or_else(|| label.to_string(), |tree| tree.policy.describe(label));
        let mut out = output::stdout();
        for (path, odi) in self.paths.iter().zip(&odis) {
            if self.json {
                format::json_line(&mut output::data(), &OdiJson { path: Text::of(path), odi })?;
            } else {
                print_odi(&mut out, path, odi, describe)?;
            }
        }
        Ok(out.flush()?)
    }
}

fn print_odi(out: &mut impl Write, path: &Path, odi: &Odi, describe: impl Fn(&Label) -> String) -> Result<()> {
    let described = |label: &Option<Label>, absent| or_else(label.as_ref().map(&describe), absent);
    writeln!(out, "{STRONG}{}{STRONG:#}", Text::of(path))?;
    let mut row = |name: &str, value: &str| writeln!(out, "  {name:<9} {value}");
    row("label", &described(&odi.label, "its xattrs do not parse, so it is closed: set it with `mls label`"))?;
    crate::cli::origin::describe(odi).map_or(Ok(()), |source| row("from", &source))?;
    if odi.readonly {
        row("readonly", "yes: no session changes it")?;
    }
    row("owner", &or_else(odi.owner.map(output::user_name), "none"))?;
    match odi.kind {
        Kind::File => {
            row("2ISL", &described(&odi.isl, "not known here"))?;
            let without = odi.no_evidence.map_or("no session made it", format::no_evidence);
            row("evidence", &or_else(odi.evidence.map(format::evidence), &format!("none: {without}")))?;
        }
        Kind::Link => row("DR", &described(&odi.dr, "none: it leads to nothing that can be reached"))?,
        Kind::Directory => row("sharing", if odi.sharing == Some(Sharing::Shared) { "shared" } else { "strict" })?,
        Kind::Channel => {}
    }
    row("private", if odi.private { "yes" } else { "no" })?;
    Ok(row("sealed", if odi.sealed { "yes" } else { "no" })?)
}

pub fn prompt() -> Result<()> {
    let mut out = output::data();
    officer::query_holds()?.into_iter().try_for_each(|holds| write!(out, "(holds {holds}) "))?;
    Ok(out.flush()?)
}

pub fn status() -> Result<()> {
    let mut out = output::stdout();
    match officer::query_status()? {
        Some(status) => of_session(&mut out, &status)?,
        None => match Tree::find(Path::new("."))?.map(Tree::with_names).transpose()? {
            Some(tree) => {
                let kind = if tree.site_group.is_some() { "site" } else { "personal" };
                writeln!(out, "This is no session. You are the officer of the {kind} tree {}.", Text::of(&tree.path))?;
            }
            None => writeln!(out, "This is no session, and no tree. `mls-run --level LABEL` starts both.")?,
        },
    }
    Ok(out.flush()?)
}

fn of_session(out: &mut impl Write, status: &SessionStatus) -> Result<()> {
    writeln!(out, "This session is at {STRONG}{}{STRONG:#}.", Text::new(&status.described))?;
    if !status.withheld.is_empty() {
        let names: Vec<_> = status.withheld.iter().map(Text::to_string).collect();
        writeln!(out, "It started without these variables, whose labels it does not dominate: {}", names.join(" "))?;
    }
    if !status.provenance {
        return Ok(writeln!(out, "It records no provenance: each file that it writes is Public at its label.")?);
    }
    if status.holds.is_lowest() {
        return Ok(writeln!(out, "This shell has read nothing that will raise its results.")?);
    }
    writeln!(out, "What this shell's commands derive will have a 2ISL of at least {}. It has taken in:", status.holds)?;
    for (path, label) in &status.read {
        writeln!(out, "  {:<5} {path}", label.to_string())?;
    }
    if status.omitted > 0 {
        writeln!(out, "  and {} more", status.omitted)?;
    }
    Ok(writeln!(out, "Exact copies are not raised. A new session starts clean.")?)
}
