//! `mls request`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::cli::{output, why};
use crate::officer::requests::{NewRequest, make_request};
use crate::text::Text;

const EXAMPLES: &str = "\
Examples:
  mls request table.csv plot.png --to 0 --reason 'counts only, none under 10'
  mls request figures --to restricted --reason 'for the annual report'";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct AskArguments {
    /// Files that your sessions created. A directory stands for the regular files under it
    #[arg(required = true, value_name = "PATH", value_hint = clap::ValueHint::AnyPath)]
    paths: Vec<PathBuf>,
    /// The label to lower them to
    #[arg(long, value_name = "LABEL")]
    to: String,
    /// Why they are safe at that label, for the reviewers
    #[arg(long, value_name = "TEXT", value_parser = output::reason)]
    reason: Text,
}

impl AskArguments {
    pub fn run(self) -> Result<()> {
        ensure!(
            why::is_in_session(),
            "a request is made inside a session: start one, or as the officer use `mls label`"
        );
        let mut paths = Vec::new();
        self.paths.iter().try_for_each(|path| add_files(path, &mut paths))?;
        let number = make_request(&NewRequest { paths, to: self.to, reason: self.reason })?;
        writeln!(std::io::stdout(), "{number}")?;
        let advice = "waits for approval outside any session. A change to its files voids it, and `mls requests` shows the answer";
        output::remark("mls", format_args!("request {number} {advice}"));
        Ok(())
    }
}

/// Adds `path`, or if it is a directory, the regular files under it.
fn add_files(path: &Path, files: &mut Vec<Text>) -> Result<()> {
    let failure = || format!("cannot ask for {}", Text::of(path));
    if !path.symlink_metadata().with_context(failure)?.is_dir() {
        files.push(Text::of(path));
        return Ok(());
    }
    let mut entries = path.read_dir().and_then(Iterator::collect::<std::io::Result<Vec<_>>>).with_context(failure)?;
    entries.sort_by_key(std::fs::DirEntry::file_name);
    for entry in entries {
        let kind = entry.file_type().with_context(failure)?;
        if kind.is_file() || kind.is_dir() {
            add_files(&entry.path(), files)?;
        }
    }
    Ok(())
}
