//! What `mls` asks from inside a session. It reads attributes in the namespace `mls.`, which no
//! file system has, so outside a session the same call fails with `EOPNOTSUPP`.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::ResolveFlags;
use serde::Serialize;

use crate::label::Label;
use crate::officer::{Inventory, ODI_XATTR, Odi, STATUS_XATTR, SessionStatus};
use crate::policy::Refusal;
use crate::provenance::Assessment;
use crate::supervisor::resolve::{Lookup, Object};
use crate::supervisor::syscalls::call::Call;
use crate::supervisor::taint::{Depth, Slot};
use crate::supervisor::task::failure::Checked;
use crate::sys::privilege::privileged;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};

/// The last replay of the journal, for the process that asked: a listing asks about many objects.
static REPLAYED: Mutex<Option<(Slot, Instant, Assessment)>> = Mutex::new(None);
/// A replay is used again for as long as the questions come without a pause of this length.
const PAUSE: Duration = Duration::from_secs(1);

/// None if `key` is not one of these.
pub fn answer(call: &Call, object: &Object, key: &[u8]) -> Option<Checked<Vec<u8>>> {
    match key {
        b"mls.refusals" => Some(refusals(call)),
        ODI_XATTR => Some(odi(call, object)),
        STATUS_XATTR => Some(status(call)),
        _ => None,
    }
}

fn json(answer: &impl Serialize) -> Checked<Vec<u8>> {
    serde_json::to_vec(answer).map_err(|_| Errno::IO.into())
}

fn refusals(call: &Call) -> Checked<Vec<u8>> {
    let own = &call.subject().label;
    let told = |refusal: Refusal| Refusal { label: refusal.label.filter(|label| own.dominates(label)), ..refusal };
    let refusals: Vec<_> = call.recorder().recent_refusals().into_iter().map(told).collect();
    let (root, policy) = (crate::text::Text::of(&call.session.tree.path), &call.session.tree.policy.text);
    let from = |first| {
        json(&serde_json::json!({ "label": own, "root": root, "refusals": refusals[first..], "policy": policy }))
    };
    // The oldest give way if they do not all fit into an attribute.
    (0..=refusals.len()).flat_map(from).find(|answer| answer.len() <= sys::xattr::LARGEST).ok_or(Errno::TOOBIG.into())
}

fn odi(call: &Call, object: &Object) -> Checked<Vec<u8>> {
    let target = match &object.entry {
        Some((directory, _)) if object.stat.is_link() => {
            let start = || Ok(call.resolver().locate_directory(directory.as_fd(), Stat::of(&**directory)?)?);
            let found = call.walk(ResolveFlags::empty()).find(start, &file::read_link(object)?, true);
            found.and_then(Lookup::existing).ok()
        }
        _ => None,
    };
    let odi = call.blocking(|| {
        let mut replayed = REPLAYED.lock();
        let asker = call.task.process.slot;
        let assessment = match replayed.take() {
            Some((last, at, assessment)) if last == asker && at.elapsed() < PAUSE => assessment,
            _ => {
                call.recorder().settle();
                // Without a whole journal, each file is Public at its label.
                privileged(|| Inventory::load(call.session.tree))
                    .map(|inventory| inventory.assessment)
                    .unwrap_or_default()
            }
        };
        let odi = own_odi(&assessment, object).and_then(|odi| match &target {
            _ if !object.stat.is_link() => Ok(odi),
            Some(target) => Ok(odi.pointing_at(own_odi(&assessment, target)?)),
            // Whether it leads nowhere or upward is not for this session to know.
            None => Ok(Odi { private: false, ..odi }),
        });
        *replayed = Some((asker, Instant::now(), assessment));
        odi
    })?;
    let told = |label: Option<Label>| label.filter(|label| call.subject().label.dominates(label));
    json(&Odi { isl: told(odi.isl), dr: told(odi.dr), ..odi })
}

fn own_odi(assessment: &Assessment, object: &Object) -> sys::Result<Odi> {
    let label = object.effective.label.clone().unwrap_or_default();
    Odi::of_open(assessment, object.location(), object.xattrs.clone(), label, object.effective.sharing)
}

fn status(call: &Call) -> Checked<Vec<u8>> {
    let (recorder, tree) = (call.recorder(), call.session.tree);
    let status = call.blocking(|| {
        // One replay at a time: each takes memory that grows with the journal.
        let _turn = REPLAYED.lock();
        recorder.settle();
        let status = || SessionStatus::of(tree, &call.subject().label, recorder.id, call.task.process.slot);
        privileged(status).inspect_err(|error| tracing::warn!("{error:#}")).map_err(|_| Errno::IO)
    })?;
    json(&SessionStatus { provenance: recorder.depth == Depth::Provenance, ..status })
}
