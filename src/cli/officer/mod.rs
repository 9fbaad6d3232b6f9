//! The subcommands of `mls` that set labels and read the journal.

mod export;
pub mod format;
mod journal;
mod label;
mod list;
mod log;
mod show;
mod trace;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::{output, why};
use crate::officer::ResolvedPath;
use crate::text::Text;
use crate::tree::Tree;

#[derive(clap::Subcommand)]
pub enum OfficerCommand {
    /// Set the label of files and directories by hand
    Label(label::LabelArguments),
    /// Show an object's label and its ODI: 2ISL, DR, and Private or Public
    Show(show::ShowArguments),
    /// List a directory with labels and ODI
    Ls(list::ListArguments),
    /// Print the ODI of all that users own, as UID:LEVEL:NAME:2ISL:DR:PRIVATE:
    Odi,
    /// Say which session this is, and what this shell has read that will raise its results
    Status {
        /// Print only what a shell's prompt adds once the shell is raised, as in "(holds SECRET) "
        #[arg(long)]
        prompt: bool,
    },
    /// Show where a file's content came from, or where it went, and through which commands
    Trace(trace::TraceArguments),
    /// Print who ran, read and wrote what, and each change of a label
    Log(log::LogArguments),
    /// Check the journal's hash chain, and print its last hash
    Verify(journal::VerifyArguments),
    /// Replace a damaged journal with a sound one. What the damage could touch stays at its label
    Repair,
    /// Put the journal aside, and go on with only the evidence of what exists
    Archive(journal::ArchiveArguments),
    /// Write the provenance graph for other tools
    Export(export::ExportArguments),
    /// List the sealed files
    Sealed,
    /// Remove the seals of files that you have reviewed
    Release(label::ReleaseArguments),
}

impl OfficerCommand {
    pub fn run(self) -> Result<()> {
        match self {
            OfficerCommand::Label(arguments) => arguments.run(),
            OfficerCommand::Show(arguments) => arguments.run(),
            OfficerCommand::Ls(arguments) => arguments.run(),
            OfficerCommand::Odi => list::odi(),
            OfficerCommand::Status { prompt: false } => show::status(),
            OfficerCommand::Status { prompt: true } => show::prompt(),
            OfficerCommand::Trace(arguments) => arguments.run(),
            OfficerCommand::Log(arguments) => arguments.run(),
            OfficerCommand::Verify(arguments) => arguments.run(),
            OfficerCommand::Repair => journal::repair(),
            OfficerCommand::Archive(arguments) => arguments.run(),
            OfficerCommand::Export(arguments) => arguments.run(),
            OfficerCommand::Sealed => list::sealed(),
            OfficerCommand::Release(arguments) => arguments.run(),
        }
    }
}

/// The tree that holds an object, if any does. A symbolic link is not followed.
fn tree_holding(path: &Path) -> Result<Option<Tree>> {
    let parent = path.parent().map(|parent| if parent == "" { Path::new(".") } else { parent });
    let is_directory = path.symlink_metadata().is_ok_and(|found| found.is_dir());
    let directory = if is_directory { Some(path) } else { parent };
    // What cannot be reached this way is reported when the object is looked up.
    directory
        .filter(|directory| directory.join(".").canonicalize().is_ok())
        .map_or(Ok(None), Tree::find)?
        .map(Tree::with_names)
        .transpose()
}

/// The tree to act for: the one that holds the object, or for an object outside any the current one.
fn tree_for(path: &Path) -> Result<Tree> {
    let holder = if why::is_in_session() { None } else { tree_holding(path)? };
    holder.map_or_else(output::current_tree, Ok)
}

/// The objects that an officer names, and their one tree.
fn locate(paths: &[PathBuf]) -> Result<(Tree, Vec<ResolvedPath>)> {
    let tree = tree_for(paths.first().map_or(Path::new("."), PathBuf::as_path))?;
    let locate = |path: &PathBuf| {
        let located = ResolvedPath::of_argument(&tree, path)?;
        let is_ours = located.tree_root().is_none_or(|root| root == tree.path);
        ensure!(
            is_ours,
            "{} is in another tree than {}: name one tree's objects at a time",
            Text::of(path),
            Text::of(&tree.path)
        );
        Ok(located)
    };
    let objects = paths.iter().map(locate).collect::<Result<_>>()?;
    Ok((tree, objects))
}

/// The journal's name for a path from the command line, which need not exist any more.
fn name_for(tree: &Tree, typed: &Path) -> Result<Text> {
    if typed.starts_with("~") {
        return Ok(Text::of(typed));
    }
    let path = std::path::absolute(typed)?;
    let real =
        path.parent().zip(path.file_name()).and_then(|(parent, name)| Some(parent.canonicalize().ok()?.join(name)));
    Ok(tree.name_of(&real.or_else(|| path.canonicalize().ok()).unwrap_or(path)))
}
