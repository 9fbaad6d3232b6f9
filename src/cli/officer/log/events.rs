//! What `mls log` says of each event, and whose it is.

use crate::cli::officer::format::or_else;
use crate::cli::output;
use crate::label::Label;
use crate::policy::Sharing;
use crate::provenance::{Event, Kind, SourceKind, command_line};
use crate::text::Text;

/// Who made a record: a user with the label of their session, or an officer.
pub struct Actor {
    pub uid: Option<u32>,
    pub name: Text,
    pub role: String,
    pub label: Option<Label>,
}

/// The number of the request for release that an event is about.
pub fn request_number(event: &Event) -> Option<u32> {
    match event {
        Event::Request { number, .. }
        | Event::Approval { number, .. }
        | Event::Rejection { number, .. }
        | Event::Void { number, .. }
        | Event::Grant { number, .. } => Some(*number),
        _ => None,
    }
}

/// Who makes the records that follow, if this event says so.
pub fn actor(event: &Event) -> Option<Actor> {
    match event {
        Event::Start { uid, user, label, .. } => {
            Some(Actor { uid: Some(*uid), name: user.clone(), role: format!("at {label}"), label: Some(label.clone()) })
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
        | Event::Undo { officer, .. } => {
            Some(Actor { uid: None, name: officer.clone(), role: "as officer".into(), label: None })
        }
        Event::Gap { .. }
        | Event::Missing { .. }
        | Event::LowerFound { .. }
        | Event::RaiseFound { .. }
        | Event::Policy { .. } => {
            Some(Actor { uid: None, name: Text::new("mls"), role: "on the disk".into(), label: None })
        }
        _ => None,
    }
}

/// An event in words, and the paths that it names. The flows between a session's processes are left out.
pub fn describe(event: &Event) -> Option<(String, Vec<&Text>)> {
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
