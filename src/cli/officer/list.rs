//! `mls ls`, `mls odi` and `mls sealed`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::format::{self, or_else};
use super::show::{self, OdiJson};
use crate::cli::{output, why};
use crate::officer::{self, Cursor, Inventory, Odi, ResolvedPath, Survey};
use crate::policy::Sharing;
use crate::provenance::Kind;
use crate::text::Text;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  mls ls\n  mls ls -R --json project | jq -r 'select(.private) | .path'")]
pub struct ListArguments {
    /// The directory
    #[arg(default_value = ".", value_hint = clap::ValueHint::DirPath)]
    dir: PathBuf,
    /// Also list the directories under it
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Print a JSON object a line
    #[arg(long)]
    json: bool,
}

impl ListArguments {
    pub fn run(self) -> Result<()> {
        let (mut out, mut is_first) = (output::data(), true);
        let print = |path: &Path, odi: &Odi| {
            let path = Text::of(path.strip_prefix(".").unwrap_or(path));
            if self.json {
                return format::json_line(&mut out, &OdiJson { path, odi });
            }
            if std::mem::take(&mut is_first) {
                row(&mut out, ["LABEL", "2ISL", "DR", "EVIDENCE", "KEPT", "NAME"])?;
            }
            let [label, isl, dr] = [&odi.label, &odi.isl, &odi.dr].map(|label| or_else(label.as_ref(), "-"));
            let what = match (odi.kind, odi.sharing) {
                (Kind::Directory, Some(Sharing::Shared)) => "(shared)",
                (Kind::Directory, _) => "(strict)",
                _ => odi.evidence.map_or("-", format::evidence),
            };
            let kept = if odi.sealed {
                "sealed"
            } else if odi.private {
                "private"
            } else {
                "public"
            };
            let slash = if odi.kind == Kind::Directory { "/" } else { "" };
            row(&mut out, [&label, &isl, &dr, what, kept, &format!("{path}{slash}")])
        };
        if why::is_in_session() { self.in_session(print) } else { self.as_officer(print) }?;
        Ok(out.flush()?)
    }

    fn as_officer(&self, mut print: impl FnMut(&Path, &Odi) -> Result<()>) -> Result<()> {
        // With a slash after it, a link to a directory stands for the directory.
        let path = if self.dir.is_dir() { self.dir.join("") } else { self.dir.clone() };
        let tree = super::tree_for(&path)?;
        let (mut survey, top) = (Survey::default(), ResolvedPath::of_argument(&tree, &path)?);
        let (real, is_directory) = (top.path.clone(), top.object.info.kind == Kind::Directory);
        survey.add(&tree, top, if self.recursive { usize::MAX } else { 1 });
        let listed = usize::from(is_directory)..survey.entries.len();
        let assessment = show::assessment(&tree, listed.clone().flat_map(|index| survey.keys(&tree, index)));
        let mut cursor = Cursor::new(&tree);
        for index in listed {
            let path = if is_directory { self.dir.join(survey.path(index).strip_prefix(&real)?) } else { path.clone() };
            Odi::of_entry(&mut cursor, &assessment, &survey, index)
                .map_or_else(warn_and_continue, |odi| print(&path, &odi))?;
        }
        Ok(())
    }

    /// A session's listing already leaves out what it does not dominate.
    fn in_session(&self, mut print: impl FnMut(&Path, &Odi) -> Result<()>) -> Result<()> {
        if !self.dir.is_dir() {
            return print(&self.dir, &officer::query_odi(&self.dir)?);
        }
        let entries = |directory: &Path| {
            let paths = directory.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
            paths.with_context(|| format!("cannot list {}", Text::of(directory)))
        };
        let mut waiting: Vec<Vec<PathBuf>> = vec![entries(&self.dir)?];
        while let Some(mut paths) = waiting.pop() {
            paths.sort();
            let first = waiting.len();
            for path in paths {
                let Ok(odi) = officer::query_odi(&path).map_err(warn_and_continue) else { continue };
                print(&path, &odi)?;
                if self.recursive && odi.kind == Kind::Directory {
                    waiting.extend(entries(&path).map_err(warn_and_continue).ok());
                }
            }
            waiting[first..].reverse();
        }
        Ok(())
    }
}

/// Prints an error and goes on: an entry may be removed while a listing is made.
fn warn_and_continue(error: anyhow::Error) -> Result<()> {
    output::remark("mls", format_args!("{error:#}"));
    Ok(())
}

fn row(out: &mut impl Write, [label, isl, dr, evidence, kept, name]: [&str; 6]) -> Result<()> {
    Ok(writeln!(out, "{label:<6} {isl:<6} {dr:<6} {evidence:<9} {kept:<8} {name}")?)
}

pub fn odi() -> Result<()> {
    let tree = output::current_tree()?;
    let (Inventory { survey, assessment, .. }, mut cursor) = (Inventory::load(&tree)?, Cursor::new(&tree));
    let mut out = output::data();
    for (index, entry) in survey.entries.iter().enumerate().filter(|(_, entry)| !entry.is_dotfile) {
        let Some(owner) = entry.info.owner() else { continue };
        let Ok(odi) = Odi::of_entry(&mut cursor, &assessment, &survey, index).map_err(warn_and_continue) else {
            continue;
        };
        let [label, isl, dr] = [&odi.label, &odi.isl, &odi.dr].map(|label| or_else(label.as_ref(), "NULL"));
        writeln!(
            out,
            "{owner}:{label}:{}:{isl}:{dr}:{}:",
            survey.name(&tree, index),
            if odi.private { 'T' } else { 'F' }
        )?;
    }
    Ok(out.flush()?)
}

pub fn sealed() -> Result<()> {
    let tree = output::current_tree()?;
    let (survey, mut out) = (Survey::whole(&tree)?, output::data());
    for (index, entry) in survey.entries.iter().enumerate() {
        let Some(seal) = entry.info.seal() else { continue };
        // A file in a home is named by its real path, which is what `mls release` takes.
        let path = survey.path(index);
        let (path, label) =
            (Text::of(path.strip_prefix(&tree.path).unwrap_or(&path)), or_else(entry.info.label.as_ref(), "?"));
        writeln!(
            out,
            "{path} is at {label}, may hold {}, and is sealed for {}",
            seal.isl,
            output::user_name(seal.owner)
        )?;
    }
    Ok(out.flush()?)
}
