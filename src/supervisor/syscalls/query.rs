//! What `mls` asks from inside a session. It reads attributes in the namespace `mls.`, which no
//! file system has, so outside a session the same call fails with `EOPNOTSUPP`.

use std::os::fd::AsFd;

use rustix::fs::ResolveFlags;
use serde::Serialize;

use super::replays::Replays;
use super::requests;
use crate::label::Label;
use crate::officer::requests::{MAKE_REQUEST_XATTR, REQUESTS_XATTR};
use crate::officer::{ODI_XATTR, Odi, PartialAssessment, STATUS_XATTR, SessionStatus};
use crate::policy::Refusal;
use crate::provenance::{Assessment, ObjectKey};
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::{Lookup, Object};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::failure::Checked;
use crate::sys::privilege::privileged;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};

/// A prompt shows `?` if more of the journal than this is still to be indexed.
const PROMPT_BACKLOG: u64 = 8 << 20;

/// Answers a `getxattr` of `key`, or returns None if `key` is not a query.
pub fn answer(
    call: &Call,
    recorder: &Recorder,
    replays: &Replays,
    object: &Object,
    key: &[u8],
    buffer: (u64, u64),
) -> Option<Checked<Vec<u8>>> {
    match key {
        b"mls.refusals" => Some(refusals(call, recorder)),
        ODI_XATTR => Some(odi(call, recorder, replays, object)),
        crate::officer::HOLDS_XATTR => Some(holds(call, recorder, replays)),
        STATUS_XATTR => Some(status(call, recorder, replays)),
        MAKE_REQUEST_XATTR => Some(requests::make(call, recorder, buffer).and_then(|made| json(&made))),
        REQUESTS_XATTR => Some(requests::numbers(call).and_then(|numbers| json(&numbers))),
        _ => Some(requests::view(call, recorder, key.strip_prefix(REQUESTS_XATTR)?).and_then(|view| json(&view))),
    }
}

fn json(answer: &impl Serialize) -> Checked<Vec<u8>> {
    serde_json::to_vec(answer).map_err(|_| Errno::IO.into())
}

/// The session's recent refusals, for `mls why`. Labels that the session does not dominate are left out.
fn refusals(call: &Call, recorder: &Recorder) -> Checked<Vec<u8>> {
    let own = &call.subject().label;
    let redact = |refusal: Refusal| Refusal { label: refusal.label.filter(|label| own.dominates(label)), ..refusal };
    let (recent, cause) = recorder.recent_refusals();
    let (refusals, cause): (Vec<_>, _) = (recent.into_iter().map(redact).collect(), cause.map(redact));
    let (root, policy) = (crate::text::Text::of(&call.tree().path), &call.tree().policy.text);
    let from = |first| {
        json(
            &serde_json::json!({ "label": own, "root": root, "refusals": refusals[first..], "cause": cause, "policy": policy }),
        )
    };
    // Drop the oldest refusals until the answer fits into an xattr. If none fits or serialises, the query fails.
    (0..=refusals.len()).flat_map(from).find(|answer| answer.len() <= sys::xattr::LARGEST).ok_or(Errno::TOOBIG.into())
}

/// An object's provenance, for `mls show`. Labels that the session does not dominate are left out.
fn odi(call: &Call, recorder: &Recorder, replays: &Replays, object: &Object) -> Checked<Vec<u8>> {
    let target = match &object.entry {
        Some((directory, _)) if object.stat.is_link() => {
            let start = || Ok(call.resolver().locate_directory(directory.as_fd(), Stat::of(&**directory)?)?);
            let found = call.walk(ResolveFlags::empty()).find(start, &file::read_link(object)?, true);
            // A target that cannot be reached is reported as none: the error would reveal whether it exists.
            found.and_then(Lookup::existing).ok()
        }
        _ => None,
    };
    let owned = [object].into_iter().chain(&target).filter_map(|object| object.xattrs.origin);
    let keys: Vec<_> = owned.map(|origin| ObjectKey::Id(origin.id)).collect();
    let replay = |last| {
        recorder.catch_up();
        let directory = object.entry.as_ref().map(|(directory, _)| directory.as_fd());
        privileged(|| PartialAssessment::after(last, call.tree(), &keys, directory))
    };
    let answer = |assessment: &Assessment| {
        own_odi(assessment, object).and_then(|odi| match &target {
            _ if !object.stat.is_link() => Ok(odi),
            Some(target) => Ok(odi.pointing_at(own_odi(assessment, target)?)),
            // A dangling link and one to a higher object must look the same to this session.
            None => Ok(Odi { private: false, ..odi }),
        })
    };
    let odi = call.blocking(|| match keys[..] {
        [] => answer(&Assessment::default()),
        _ => {
            replays.update_index(call.tree())?;
            replays.with_recent(call.task.process.vertex, &keys, replay, answer)
        }
    })?;
    let redact = |label: Option<Label>| label.filter(|label| call.subject().label.dominates(label));
    json(&Odi { isl: redact(odi.isl), dr: redact(odi.dr), ..odi })
}

fn own_odi(assessment: &Assessment, object: &Object) -> sys::Result<Odi> {
    Odi::of_open(assessment, object.location(), object.xattrs.clone(), &object.effective)
}

/// The name of the label that the calling process holds, or null for label 0. A shell asks before each prompt.
fn holds(call: &Call, recorder: &Recorder, replays: &Replays) -> Checked<Vec<u8>> {
    let tree = call.tree();
    let replay = || {
        recorder.catch_up();
        // Neither a session's first prompt nor any other waits for history to be indexed.
        tree.unindexed_bytes().ok().filter(|&bytes| bytes <= PROMPT_BACKLOG)?;
        let status =
            privileged(|| SessionStatus::of(tree, &call.subject().label, recorder.id, call.task.process.vertex));
        status.map(|status| status.holds).inspect_err(|error| tracing::warn!("{error:#}")).ok()
    };
    let holds = call.blocking(|| Ok(replays.for_prompt(recorder.last_input(&call.task), replay)))?;
    json(&holds.map_or(Some("?".into()), |holds| (!holds.is_lowest()).then(|| tree.policy.name(&holds))))
}

/// The session's summary, for `mls status`.
fn status(call: &Call, recorder: &Recorder, replays: &Replays) -> Checked<Vec<u8>> {
    let tree = call.tree();
    let replay = || {
        recorder.catch_up();
        let status = || SessionStatus::of(tree, &call.subject().label, recorder.id, call.task.process.vertex);
        privileged(status).inspect_err(|error| tracing::warn!("{error:#}")).map_err(|_| Errno::IO)
    };
    let status = call.blocking(|| replays.update_index(tree).and_then(|()| replays.run(replay)?))?;
    // These limits keep the answer within an xattr's size.
    let withheld = recorder.withheld_variables().filter(|name| name.bytes().len() <= 100).take(100).cloned().collect();
    json(&SessionStatus { withheld, provenance: recorder.tracking.records_provenance(), ..status })
}
