//! Whether an object may be opened. `access` asks the same question.

pub mod placement;

use rustix::fs::FileType;

use crate::policy::Rule;
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::devices::Device;
use crate::supervisor::resolve::{Object, ProcEntry, Writable, Zone};
use crate::supervisor::task::failure::Checked;
use crate::sys::Errno;
use crate::tree::xattrs::Xattrs;
use crate::tree::{LabelSource, TreeLock};

/// Checks that the session may open `object` with this access. The kernel checks Unix permissions afterwards.
pub fn open(call: &Call, object: &Object, reads: bool, writes: bool) -> Checked<()> {
    let inherited = call.inherited;
    if let Some(access) = inherited.access(&object.stat).filter(|_| inherited.is_unlabelled_inherited(object)) {
        // An inherited fd may be reopened, as through `/dev/stdout`, with no more access than it already has.
        if (access.reads || !reads) && (access.writes || !writes) {
            return Ok(());
        }
        if object.zone() != Zone::System {
            return Err(object.refusal(Rule::System));
        }
    }
    object.readable(call.subject())?;
    match (object.stat.kind(), object.zone()) {
        (FileType::CharacterDevice | FileType::BlockDevice, _) => {
            Device::of(object).map(drop).ok_or_else(|| object.refusal(Rule::Device))
        }
        (FileType::Fifo, Zone::System) => Err(object.refusal(Rule::Device)),
        (_, Zone::Unlocated) => Err(object.refusal(Rule::System)),
        (_, Zone::Proc) => match ProcEntry::of(object, call.tasks)? {
            Some(entry) if !writes || entry.is_writable_by(&call.task) => entry.readable(object, &call.task),
            Some(_) => Err(object.refusal(Rule::Process)),
            None if writes => Err(object.refusal(Rule::System)),
            None if ProcEntry::lists_host_objects(object) => Err(Errno::NOENT.into()),
            None => Ok(()),
        },
        (FileType::Directory, _) if writes => object.entries_changeable(call.subject()),
        _ if writes => change(call, object).map(drop),
        _ => Ok(()),
    }
}

/// Checks that an object may be changed.
pub fn change<'a>(call: &Call, object: &'a Object) -> Checked<Writable<'a>> {
    let writable = object.writable(call.subject())?;
    // An unlabelled file with a hard link in a lower directory would be readable there, so label it first. So too
    // one that has its label by its name: what the session writes must not fall if the owner renames it. A directory's
    // xattrs are written as a file's bytes are.
    let could_fall = !object.stat.is_directory() && object.stat.links() > 1
        || object.effective.source != LabelSource::Directory
        || object.effective.rests_on_rule();
    if could_fall && object.xattrs.label.is_none() && object.zone() == Zone::Tree {
        persist_label(&call.tree().lock()?, writable)?;
    }
    Ok(writable)
}

/// Stores the label and seal that an object has from its directory, its name or a rule in its own xattrs.
pub fn persist_label(lock: &TreeLock<'_>, object: Writable<'_>) -> Checked<Xattrs> {
    let old = lock.tree.store.read(object.location())?;
    let new = object.effective.persisted(&old);
    lock.write_xattrs(object.location(), &old, &new)?;
    Ok(new)
}
