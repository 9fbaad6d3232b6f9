//! Seals on disk. Other sessions enforce a seal as soon as they can read the content, so unlike the
//! rest of the ODI it is stored in the file's xattrs before the write is allowed.

use std::os::fd::{AsFd, OwnedFd};

use rustc_hash::FxHashSet;

use super::files::Files;
use super::graph::{Edge, SealRejected, TaintGraph};
use super::session::SessionFacts;
use crate::policy::{Rule, Seal};
use crate::supervisor::resolve::Object;
use crate::supervisor::task::failure::{Checked, Failure};
use crate::sys::stat::{FileId, Stat};
use crate::sys::{self, Errno};
use crate::tree::xattrs::{Location, Xattrs};

/// Moves taint along `edges`, and stores each seal that reaches a file. The flow is refused if a seal would
/// escape or cannot be stored, and the refusal names `blamed`.
pub fn flow(
    session: &SessionFacts,
    graph: &mut TaintGraph,
    files: &Files,
    edges: &[Edge],
    blamed: Option<&Object>,
) -> Checked<()> {
    graph.flow(edges).and_then(|()| store_new_seals(session, graph, files)).map_err(|SealRejected(_)| match blamed {
        Some(object) => object.refusal(Rule::SealedContent),
        None => Failure::refused(Rule::SealedContent, "", None),
    })
}

fn store_new_seals(session: &SessionFacts, graph: &mut TaintGraph, files: &Files) -> Result<(), SealRejected> {
    let mut outcome = Ok(());
    for id in graph.take_newly_sealed() {
        if let (Some(file), Some(seal)) = (files.unfinished_fd(id), graph.seal(id))
            && store_seal(session, file, seal).is_err()
        {
            graph.set_seal(id, None);
            graph.reject_seals(id);
            outcome = Err(SealRejected(id));
        }
    }
    outcome
}

fn store_seal(session: &SessionFacts, file: &OwnedFd, seal: &Seal) -> sys::Result<()> {
    let (tree, lock) = (session.tree, session.tree.lock()?);
    let location = Location { fd: file.as_fd(), stat: &Stat::of(file)?, entry: None };
    let old = tree.store.read(location)?;
    // Another user may still have the file open or mapped, and a new seal would not stop their reads. Nor would a
    // session whose reads are not observed learn of it.
    if old.opened && old.seal.is_none() || session.readers.has_other(&lock, location.stat.file_id())? {
        return Err(Errno::ACCESS);
    }
    let isl = old.seal.as_ref().map_or(seal.isl.clone(), |old| old.isl.join(&seal.isl));
    let seal = Seal { isl, owner: seal.owner };
    lock.remember_seal(file.as_fd(), old.label.as_ref(), &seal)?;
    lock.write_xattrs(location, &old, &Xattrs { seal: Some(seal), ..old.clone() })
}

/// [`OpenedOfOthers`] is emptied at this size. An object that is opened again is then recorded again.
const MAX_OPENED: usize = 28 << 10;

/// The other users' objects that the session has opened. Each is Public from then on, and can take no seal.
#[derive(Default)]
pub struct OpenedOfOthers(FxHashSet<FileId>);

impl OpenedOfOthers {
    /// Whether an object is another user's, and its opening is not on record yet. Root's unowned files are nobody's.
    pub fn is_new(&self, session: &SessionFacts, object: &Object) -> bool {
        let is_nobodys = object.xattrs.origin.is_none() && object.stat.uid() == 0;
        session.is_another_users(object) && !is_nobodys && !self.0.contains(&object.stat.file_id())
    }

    /// Notes in a file's xattrs that another user has opened it, so that its owner's sessions do not seal it.
    pub fn add(&mut self, session: &SessionFacts, object: &Object) -> Checked<()> {
        if object.stat.is_file() && !object.xattrs.opened {
            let lock = session.tree.lock()?;
            let xattrs = session.tree.store.read(object.location())?;
            // TOCTOU: the owner may have sealed the file since the lookup. Under the lock that cannot happen.
            Object { xattrs: xattrs.clone(), ..object.clone() }.readable(&session.resolver.subject)?;
            match lock.write_xattrs(object.location(), &xattrs, &Xattrs { opened: true, ..xattrs.clone() }) {
                // A personal tree has no other user's sessions, so nothing depends on the xattr there.
                Err(_) if session.tree.site_group.is_none() => {}
                written => written?,
            }
        }
        if self.0.len() >= MAX_OPENED {
            self.0.clear();
        }
        self.0.insert(object.stat.file_id());
        Ok(())
    }
}
