//! `mls verify`, `mls repair` and `mls archive`.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use crate::cli::output;
use crate::journal::{ChainHash, Position, Verified, replay_from};
use crate::officer::{self, ArchiveResult, RepairResult};
use crate::provenance::Event;
use crate::text::Text;
use crate::tree::{STATE, Tree};

/// A repair lists no more files or lines than this.
const MAX_LISTED: usize = 20;

const VERIFY_EXAMPLES: &str = "\
Examples:
  mls verify                  check it, and print the last hash to keep somewhere else
  mls verify --expect HASH    check that nothing up to that hash has been rewritten or cut off";

#[derive(clap::Args)]
#[command(after_help = VERIFY_EXAMPLES)]
pub struct VerifyArguments {
    /// An archived journal to check, in place of the tree's
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: Option<PathBuf>,
    /// Fail unless a line has this hash, which an earlier `mls verify` printed
    #[arg(long, value_name = "HASH")]
    expect: Option<ChainHash>,
}

/// What one journal says of an expected hash.
struct HashSearch {
    verified: Verified,
    /// The number of the line that has it.
    line: Option<u64>,
    /// The journals that this one replaced, the latest last, each with its last hash if it was whole.
    earlier: Vec<(Text, Option<String>)>,
}

fn search(file: &File, expected: Option<ChainHash>) -> Result<HashSearch> {
    let (mut line, mut earlier) = (None, Vec::new());
    let verified = replay_from(file, Position::default(), |read, record| {
        line = line.or((Some(read.end.hash) == expected).then_some(read.end.lines));
        match record.event {
            Event::Repaired { kept, .. } => earlier.push((kept, None)),
            Event::Archived { kept, hash, .. } => earlier.push((kept, Some(hash))),
            _ => {}
        }
        Ok(())
    })?;
    Ok(HashSearch { verified, line, earlier })
}

impl VerifyArguments {
    pub fn run(self) -> Result<()> {
        let (tree, found) = match &self.file {
            Some(path) => {
                let found = File::open(path).map_err(anyhow::Error::from).and_then(|file| search(&file, self.expect));
                (None, found.with_context(|| format!("cannot verify {}", Text::of(path)))?)
            }
            None => {
                let tree = output::current_tree()?;
                let found = tree.read_journal(|file| search(file, self.expect))?;
                (Some(tree), found)
            }
        };
        let place = self.expect.map(|hash| place_of(hash, &found, tree.as_ref())).transpose()?;
        let (mut out, Verified { end, torn }) = (output::data(), found.verified);
        writeln!(out, "The journal is whole. Lines: {}. Last hash: {}.", end.lines, end.hash)?;
        if torn {
            writeln!(out, "An unfinished line follows them, which the next writer will cut off.")?;
        }
        if let Some(place) = place {
            writeln!(out, "The expected hash is that of {place}.")?;
        }
        Ok(out.flush()?)
    }
}

/// The line that has `hash`: in this journal, or in an archived one whose last hash this journal records.
fn place_of(hash: ChainHash, found: &HashSearch, tree: Option<&Tree>) -> Result<String> {
    if let Some(line) = found.line {
        return Ok(format!("line {line}"));
    }
    let mut unsearched = Vec::new();
    for (kept, last_hash) in found.earlier.iter().rev() {
        let file = tree.and_then(|tree| File::open(tree.path.join(STATE).join(kept.as_path())).ok());
        let Some((file, last_hash)) = file.zip(last_hash.as_ref()) else {
            unsearched.push(format!("{STATE}/{kept}"));
            continue;
        };
        let archived = search(&file, Some(hash)).with_context(|| format!("cannot verify {STATE}/{kept}"))?;
        if archived.verified.end.hash.to_string() != *last_hash {
            bail!("{STATE}/{kept} is not the journal that was archived, which ended in {last_hash}: restore it");
        }
        if let Some(line) = archived.line {
            return Ok(format!("line {line} of {STATE}/{kept}"));
        }
    }
    if unsearched.is_empty() {
        bail!("no line has the hash {hash}: the journal was cut short or rewritten, so restore it from a backup");
    }
    bail!(
        "no line has the hash {hash}: the journal was cut short or rewritten, unless the hash is in an earlier one \
         that is damaged or not here: {}. `mls verify FILE --expect HASH` checks an archived one",
        unsearched.join(", ")
    )
}

pub fn repair() -> Result<()> {
    let tree = output::current_tree()?;
    let mut out = output::data();
    let Some(RepairResult { kept, dropped, without_evidence, missing }) =
        officer::repair((&tree, &tree.lock_for_officer()?), output::officer())?
    else {
        writeln!(out, "The journal is whole, and was left as it is.")?;
        return Ok(out.flush()?);
    };
    writeln!(out, "The journal is repaired. The damaged one is kept as {STATE}/{kept}.")?;
    let ranges = dropped.into_iter().map(|lines| match lines.into_inner() {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first} to {last}"),
    });
    writeln!(out, "Lines left out: {}.", listed(ranges.collect()))?;
    let names = without_evidence.iter().map(Text::to_string).collect();
    writeln!(
        out,
        "Files without evidence, which stay at their labels with all that is made from them: {}.",
        listed(names)
    )?;
    if missing > 0 {
        writeln!(out, "Objects that are gone and may have been raised: {missing}. What was made from them stays too.")?;
    }
    Ok(out.flush()?)
}

const ARCHIVE_EXAMPLES: &str = "\
Examples:
  mls archive                  keep only the evidence of what exists, and running sessions
  mls archive --before 90d     keep the last 90 days too, for `mls log` and `mls trace`";

#[derive(clap::Args)]
#[command(after_help = ARCHIVE_EXAMPLES)]
pub struct ArchiveArguments {
    /// Also keep all from this time on: a date, a date and time in UTC, or a span back from now such as 90d
    #[arg(long, value_name = "TIME", value_parser = super::log::parse_time)]
    before: Option<i64>,
}

impl ArchiveArguments {
    pub fn run(self) -> Result<()> {
        let tree = output::current_tree()?;
        let ArchiveResult { kept, archived, lines, changed } =
            officer::archive((&tree, &tree.lock_for_officer()?), output::officer(), self.before.unwrap_or(i64::MAX))?;
        let mut out = output::data();
        writeln!(
            out,
            "The journal is archived as {STATE}/{kept}. Lines: {}. Last hash: {}.",
            archived.lines, archived.hash
        )?;
        writeln!(
            out,
            "Lines in the new one: {lines}. The tree does not need the archive, which names files of every label."
        )?;
        if !changed.is_empty() {
            let names = listed(changed.iter().map(Text::to_string).collect());
            writeln!(out, "The evidence of these could not be kept, so they stay at their labels: {names}.")?;
        }
        Ok(out.flush()?)
    }
}

fn listed(items: Vec<String>) -> String {
    match items.len() {
        0 => "none".into(),
        count if count > MAX_LISTED => format!("{} and {} more", items[..MAX_LISTED].join(", "), count - MAX_LISTED),
        _ => items.join(", "),
    }
}
