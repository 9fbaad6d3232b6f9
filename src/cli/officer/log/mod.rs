//! `mls log`.

mod events;

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, civil};
use rustc_hash::FxHashMap;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Serialize;

use super::format;
use crate::cli::output;
use crate::journal::{Position, replay_from};
use crate::label::Label;
use crate::provenance::{Event, Id, Record};
use crate::text::Text;
use events::Actor;

/// How long `--follow` waits before it looks for new records.
const FOLLOW_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };

const EXAMPLES: &str = "\
Examples:
  mls log --user ACCOUNT --since 2h
  mls log --path project --since 2026-03-01 --until '2026-03-02 12:00'
  mls log --json --follow";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct LogArguments {
    /// Only what this user's sessions did, or this officer
    #[arg(long, value_hint = clap::ValueHint::Username)]
    user: Option<String>,
    /// Only from this time on: a date, a date and time in UTC, or a span back from now such as 3d
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<i64>,
    /// Only before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<i64>,
    /// Only what names this path, or anything under it
    #[arg(long, value_hint = clap::ValueHint::AnyPath)]
    path: Option<PathBuf>,
    /// Print a JSON object a line
    #[arg(long)]
    json: bool,
    /// Go on printing records as they are written
    #[arg(long)]
    follow: bool,
}

pub(super) fn parse_time(typed: &str) -> Result<i64> {
    let in_utc = || TimeZone::UTC.to_timestamp(typed.parse::<civil::DateTime>().ok()?).ok();
    let ago = || {
        Some(
            Timestamp::now()
                .to_zoned_datetime(TimeZone::UTC)
                .checked_sub(typed.parse::<Span>().ok()?.abs())
                .ok()?
                .timestamp(),
        )
    };
    let time = typed.parse().ok().or_else(in_utc).or_else(ago);
    time.map(Timestamp::as_millisecond).context("write a time as in 2026-03-01, '2026-03-01 14:30' or 2h")
}

/// One line of `--json`. docs/audit.md describes the fields.
#[derive(Serialize)]
struct LogJson<'a> {
    line: u64,
    hash: String,
    time: String,
    session: Id,
    user: &'a Text,
    uid: Option<u32>,
    label: Option<&'a Label>,
    event: &'a str,
    paths: Vec<&'a Text>,
    request: Option<u32>,
    text: String,
    record: &'a serde_json::Value,
}

/// Prints the records that the arguments select.
struct LogPrinter<'a> {
    arguments: &'a LogArguments,
    path: Option<Text>,
    uid: Option<u32>,
    actors: FxHashMap<Id, Actor>,
}

impl LogArguments {
    pub fn run(self) -> Result<()> {
        let tree = output::current_tree()?;
        let path = self.path.as_deref().map(|path| super::name_for(&tree, path)).transpose()?;
        let uid = self.user.as_deref().and_then(|user| output::user_id(user).ok());
        let path = path.filter(|path| path.bytes() != b".");
        let mut printer = LogPrinter { arguments: &self, path, uid, actors: FxHashMap::default() };
        let (mut out, mut file, mut position) = (output::data(), tree.journal_file()?, Position::default());
        loop {
            // `mls repair` and `mls archive` put a new file under the name. Nothing is added to the old one after
            // that, so it is read to its end first.
            let current = tree.journal_file()?;
            let replayed = replay_from(&file, position, |line, record| printer.print(&mut out, line.end, record));
            out.flush()?;
            position = replayed?.end;
            if !self.follow {
                return Ok(());
            }
            let inode = |file: &File| file.metadata().map(|metadata| metadata.ino());
            if inode(&current)? != inode(&file)? {
                (file, position) = (current, Position::default());
            }
            wait_while_read()?;
        }
    }
}

/// Waits a moment, and fails as a write would if the reader of standard output has gone.
fn wait_while_read() -> io::Result<()> {
    let stdout = io::stdout();
    match rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&stdout, PollFlags::empty())], Some(&FOLLOW_INTERVAL)))? {
        0 => Ok(()),
        _ => Err(io::ErrorKind::BrokenPipe.into()),
    }
}

impl LogPrinter<'_> {
    fn print(&mut self, out: &mut impl Write, end: Position, Record { time, by, event }: Record) -> Result<()> {
        self.actors.extend(events::actor(&event).map(|actor| (by, actor)));
        let shown = self.actors.get(&by).zip(events::describe(&event));
        if let Some((actor, (text, paths))) = shown.filter(|(actor, (_, paths))| self.is_selected(actor, time, paths)) {
            let Actor { uid, name, role, label } = actor;
            if self.arguments.json {
                // An event is stored as an object with one member, whose name is its kind.
                let stored = serde_json::to_value(&event)?;
                let (kind, record) =
                    stored.as_object().and_then(|it| it.iter().next()).context("an event has no kind")?;
                let json = LogJson {
                    line: end.lines,
                    hash: end.hash.to_string(),
                    time: format!("{:.3}", Timestamp::from_millisecond(time).unwrap_or_default()),
                    session: by,
                    user: name,
                    uid: *uid,
                    label: label.as_ref(),
                    event: kind,
                    paths,
                    request: events::request_number(&event),
                    text,
                    record,
                };
                format::json_line(out, &json)?;
            } else {
                writeln!(out, "{} {:.8} {name} {role} {text}", format::time(time), by.to_string())?;
            }
        }
        if let Event::End { .. } = event {
            self.actors.remove(&by);
        }
        Ok(())
    }

    fn is_selected(&self, actor: &Actor, time: i64, paths: &[&Text]) -> bool {
        let LogArguments { user, since, until, .. } = self.arguments;
        user.as_ref()
            .is_none_or(|user| user.as_bytes() == actor.name.bytes() || self.uid.is_some() && self.uid == actor.uid)
            && (since.unwrap_or(i64::MIN)..until.unwrap_or(i64::MAX)).contains(&time)
            && self
                .path
                .as_ref()
                .is_none_or(|wanted| paths.iter().any(|path| path.as_path().starts_with(wanted.as_path())))
    }
}
