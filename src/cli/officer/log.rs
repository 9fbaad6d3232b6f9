//! `mls log`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, civil};
use rustc_hash::FxHashMap;

use super::format::{self, or_else};
use crate::cli::output;
use crate::journal::replay;
use crate::policy::Sharing;
use crate::provenance::{Event, Id, Kind, Record, SourceKind, command_line};
use crate::text::Text;

const EXAMPLES: &str = "\
Examples:
  mls log --user alice --since 2h
  mls log --path project --since 2026-03-01 --until '2026-03-02 12:00'";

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

/// Who made a record: a user with the label of their session, or an officer.
struct Actor {
    uid: Option<u32>,
    name: Text,
    role: String,
}

impl LogArguments {
    pub fn run(self) -> Result<()> {
        let tree = output::current_tree()?;
        let wanted = self
            .path
            .as_deref()
            .map(|path| super::name_for(&tree, path))
            .transpose()?
            .filter(|path| path.bytes() != b".");
        let uid = self.user.as_deref().and_then(|user| output::user_id(user).ok());
        let (mut out, mut written) = (output::data(), Ok(()));
        let mut actors = FxHashMap::<Id, Actor>::default();
        let verified = replay(&tree.journal_file()?, |Record { time, by, event }| {
            actors.extend(actor(&event).map(|actor| (by, actor)));
            let Some((Actor { uid: its, name, role }, (text, paths))) = actors.get(&by).zip(describe(&event)) else {
                return;
            };
            let is_shown =
                self.user.as_ref().is_none_or(|user| user.as_bytes() == name.bytes() || uid.is_some() && uid == *its)
                    && (self.since.unwrap_or(i64::MIN)..self.until.unwrap_or(i64::MAX)).contains(&time)
                    && wanted
                        .as_ref()
                        .is_none_or(|wanted| paths.iter().any(|path| path.as_path().starts_with(wanted.as_path())));
            if is_shown && written.is_ok() {
                written = writeln!(out, "{} {:.8} {name} {role} {text}", format::time(time), by.to_string());
            }
        });
        written.and_then(|()| out.flush())?;
        verified.map(drop)
    }
}

fn actor(event: &Event) -> Option<Actor> {
    match event {
        Event::Start { uid, user, label, .. } => {
            Some(Actor { uid: Some(*uid), name: user.clone(), role: format!("at {label}") })
        }
        Event::Relabel { officer, .. }
        | Event::Release { officer, .. }
        | Event::Clearance { officer, .. }
        | Event::Repaired { officer, .. }
        | Event::Archived { officer, .. }
        | Event::Plan { officer, .. }
        | Event::Approval { officer, .. }
        | Event::Rejection { officer, .. }
        | Event::Void { officer, .. }
        | Event::Grant { officer, .. }
        | Event::Undo { officer, .. } => Some(Actor { uid: None, name: officer.clone(), role: "as officer".into() }),
        Event::Gap { .. }
        | Event::Missing { .. }
        | Event::LowerFound { .. }
        | Event::RaiseFound { .. }
        | Event::Policy { .. } => Some(Actor { uid: None, name: Text::new("mls"), role: "on the disk".into() }),
        _ => None,
    }
}

/// An event in words, and the paths that it names. The flows between a session's processes are left out.
fn describe(event: &Event) -> Option<(String, Vec<&Text>)> {
    let of = |verb: &str, path| (format!("{verb} {path}"), vec![path]);
    let plain = |text: String| (text, Vec::new());
    Some(match event {
        Event::Start { command, network, provenance, .. } => {
            let flags = [(*network, " --net"), (!provenance, " --no-provenance")];
            let flags: String = flags.into_iter().filter_map(|(is_given, flag)| is_given.then_some(flag)).collect();
            plain(format!("started a session{flags}: {}", command_line(command)))
        }
        Event::End { status, refusals, .. } => plain(format!("ended it with status {status}, refusals: {refusals}")),
        Event::Exec { program, arguments, .. } => (format!("ran {}", command_line(arguments)), vec![program]),
        Event::Source { object, reading: SourceKind::Program, .. } => of("executed", &object.path),
        Event::Source { object, reading: SourceKind::Names | SourceKind::ShellNames, .. } => of("listed", &object.path),
        Event::Upload { .. } => plain("read an upload".into()),
        Event::Source { object, label, .. } => (format!("read {} ({label})", object.path), vec![&object.path]),
        Event::Network { host: None, .. } => plain("used the network".into()),
        Event::Network { host: Some(host), .. } => plain(format!("used the network: {host}")),
        Event::Create { object, kind: Kind::Directory, .. } => of("made the directory", &object.path),
        Event::Create { object, .. } => of("created", &object.path),
        Event::Write { object, .. } => of("wrote", &object.path),
        Event::Rename { object, to, .. } => (format!("renamed {} to {to}", object.path), vec![&object.path, to]),
        Event::Link { object, to, .. } => (format!("linked {} as {to}", object.path), vec![&object.path, to]),
        Event::Remove { object, .. } => of("removed", &object.path),
        Event::Opened { object } => of("opened another user's", &object.path),
        Event::Refusal(refusal) if refusal.reason.is_some() => {
            plain(format!("was refused {} in {}", Text::new(&refusal.call), refusal.program))
        }
        Event::Refusal(refusal) => (
            format!("was refused {} on {} in {}", Text::new(&refusal.call), refusal.path, refusal.program),
            vec![&refusal.path],
        ),
        Event::Relabel { object, from, to, sharing, reason, .. } => {
            let sharing =
                sharing.map_or("", |sharing| if sharing == Sharing::Shared { ", shared" } else { ", strict" });
            let (from, reason) = (or_else(from.as_ref(), "broken xattrs"), or_else(reason.as_ref(), "no reason given"));
            (format!("labelled {} from {from} to {to}{sharing}: {reason}", object.path), vec![&object.path])
        }
        Event::RaiseFound { object, label } => (format!("found {} raised to {label}", object.path), vec![&object.path]),
        Event::Release { object, reason, .. } => (format!("released {}: {reason}", object.path), vec![&object.path]),
        Event::Clearance { user, from, to, .. } => plain(format!(
            "changed the clearance of {user} from {} to {}",
            or_else(from.as_ref(), "none"),
            or_else(to.as_ref(), "none")
        )),
        Event::Plan { uid, clearance, .. } => plain(format!("ran odef to {clearance} for {}", output::user_name(*uid))),
        Event::Step(step) => {
            (format!("downgraded {} from {} to {}", step.object.path, step.from, step.to), vec![&step.object.path])
        }
        Event::Gap { lines } => plain(format!("found records lost here, and left out damaged lines: {lines}")),
        Event::Missing { object } => of("found no trace of", &object.path),
        Event::LowerFound { object, label } => {
            (format!("found {} lowered to {label}", object.path), vec![&object.path])
        }
        Event::Repaired { kept, .. } => plain(format!("repaired the journal, and kept the damaged one as {kept}")),
        Event::Archived { kept, hash, .. } => plain(format!("archived the journal as {kept}, with last hash {hash}")),
        Event::Skip { object, .. } => of("did not after all downgrade", &object.path),
        Event::Undo { run, .. } => plain(format!("undid the run {:.8}", run.to_string())),
        Event::Request { number, to, reason, files } => {
            let paths: Vec<_> = files.iter().map(|file| &file.object.path).collect();
            let names = paths.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
            (format!("made request {number}, for {names} at {to}: {reason}"), paths)
        }
        Event::Approval { number, .. } => plain(format!("approved request {number}")),
        Event::Rejection { number, reason, .. } => plain(format!("rejected request {number}: {reason}")),
        Event::Void { number, reason, .. } => plain(format!("found request {number} void, since {reason}")),
        Event::Grant { number, .. } => plain(format!("released the files of request {number}")),
        Event::Policy { removed, added, .. } => {
            let changes =
                removed.iter().map(|it| format!("removed {it}")).chain(added.iter().map(|it| format!("added {it}")));
            let changes = changes.reduce(|all, next| format!("{all}; {next}"));
            plain(format!("found the policy changed: {}", or_else(changes, "only comments, spelling or order")))
        }
        Event::Journal { .. }
        | Event::Repair { .. }
        | Event::Fork { .. }
        | Event::Flow { .. }
        | Event::Typed { .. }
        | Event::Unobserved { .. }
        | Event::Finish { .. }
        | Event::Applied { .. }
        | Event::Undone { .. } => return None,
    })
}
