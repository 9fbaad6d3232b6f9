//! Release on request: what happens to a request once a session has made it.
//!
//! A request is bound to the names, labels and content of its files. Review and approval each check all three, the
//! content under a read lease, so the bytes that a reviewer is shown are the bytes that are lowered.

mod lower;
mod review;
mod reviewer;
mod view;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::inventory::Inventory;
use super::object::OpenObject;
use super::survey::Cursor;
use crate::provenance::{Event, RequestedFile};
use crate::sys::Errno;
use crate::sys::file::ReadLease;
use crate::text::Text;
use crate::tree::requests::{ReleaseRequest, RequestState};
use crate::tree::{OfficerLock, Tree};
pub use lower::Released;
pub use review::FileReview;
pub use reviewer::Reviewer;
pub use view::{
    MAKE_REQUEST_XATTR, NewRequest, REQUESTS_XATTR, RequestView, make_request, query_request, query_requests,
};

/// A reviewer at work in a tree. The officer's lock keeps two from answering one request at once.
pub struct Reviewing<'a> {
    tree: &'a Tree,
    reviewer: Reviewer,
    _officer_lock: OfficerLock,
}

/// Why a request is void: one of its files is no longer as it was.
#[derive(Debug)]
struct FileChanged(Text);

impl FileChanged {
    fn error(file: &RequestedFile, how: &str) -> anyhow::Error {
        anyhow!(FileChanged(Text::new(format!("{} has changed since: {how}", file.object.path))))
    }
}

impl std::fmt::Display for FileChanged {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(out)
    }
}

impl<'a> Reviewing<'a> {
    pub fn new(tree: &'a Tree, reviewer: Reviewer) -> Result<Reviewing<'a>> {
        Ok(Reviewing { tree, reviewer, _officer_lock: tree.lock_for_officer()? })
    }

    pub fn list(&self) -> Result<Vec<RequestView>> {
        let requests = self.tree.requests(|request| self.reviewer.may_see(&request.review_label))?;
        Ok(requests.iter().map(|request| RequestView::of(request, &self.tree.policy)).collect())
    }

    /// A request above the reviewer's clearance gets the same error as one that does not exist.
    fn find(&self, number: u32) -> Result<ReleaseRequest> {
        let request = self.tree.request(number)?.filter(|request| self.reviewer.may_see(&request.review_label));
        request.with_context(|| format!("there is no request {number} for you to see: `mls requests` lists them"))
    }

    fn find_waiting(&self, number: u32) -> Result<ReleaseRequest> {
        let request = self.find(number)?;
        match &request.state {
            RequestState::Waiting => Ok(request),
            RequestState::Approved => bail!("request {number} has been approved already"),
            RequestState::Rejected { by, .. } => bail!("request {number} was rejected by {by}: its user can ask again"),
            RequestState::Void { reason } => bail!("request {number} is void, since {reason}. Its user can ask again"),
        }
    }

    /// A request, and for one that is waiting, what a reviewer needs to know of each file.
    pub fn review(&self, number: u32) -> Result<(RequestView, Vec<FileReview>)> {
        let mut request = self.find(number)?;
        let mut files = Vec::new();
        if request.state == RequestState::Waiting {
            let reviewed = review::files(self.tree, &Inventory::load(self.tree)?, &request, &self.reviewer);
            files = self.void_if_changed(&mut request, reviewed)?.unwrap_or_default();
        }
        Ok((RequestView::of(&request, &self.tree.policy), files))
    }

    /// Adds the reviewer's approval. If it is the last that is needed, lowers the files.
    pub fn approve(&self, number: u32) -> Result<(RequestView, Option<Released>)> {
        let (tree, person, mut request) = (self.tree, &self.reviewer.person, self.find_waiting(number)?);
        ensure!(
            tree.site_group.is_none() || person.uid != request.asker.uid,
            "request {number} is your own: another reviewer must approve it"
        );
        let (inventory, mut cursor) = (Inventory::load(tree)?, Cursor::new(tree));
        let unchanged = request.files.iter().try_for_each(|file| {
            let index = locate(tree, &inventory, &request, file)?;
            with_unchanged(&mut cursor, &inventory, index, (&request, file), |_, _| Ok(()))
        });
        if self.void_if_changed(&mut request, unchanged)?.is_none() {
            return self.find_waiting(number).map(|request| (RequestView::of(&request, &tree.policy), None));
        }
        // An approval stops counting once its giver is no longer a reviewer, or no longer cleared for the request.
        let mut approvals = Vec::new();
        for earlier in &request.approvals {
            if Reviewer::entitled(tree, earlier)?.is_some_and(|it| it.may_see(&request.review_label)) {
                approvals.push(earlier.clone());
            }
        }
        request.approvals = approvals;
        if request.approvals.iter().all(|earlier| earlier.uid != person.uid) {
            request.approvals.push(person.clone());
            self.record(&request, Event::Approval { officer: person.name.clone(), number })?;
        } else {
            // With enough approvals, the files were not all lowered last time, so this is another try.
            ensure!(
                request.approvals.len() >= tree.policy.approvals,
                "you have approved request {number} already: it needs another person's approval"
            );
        }
        if request.approvals.len() < tree.policy.approvals {
            return Ok((RequestView::of(&request, &tree.policy), None));
        }
        let released = lower::files(tree, &inventory, &request, &person.name)?;
        request.state = RequestState::Approved;
        self.record(&request, Event::Grant { officer: person.name.clone(), number })?;
        Ok((RequestView::of(&request, &tree.policy), Some(released)))
    }

    pub fn reject(&self, number: u32, reason: Text) -> Result<()> {
        let (mut request, by) = (self.find_waiting(number)?, self.reviewer.person.name.clone());
        request.state = RequestState::Rejected { by: by.clone(), reason: reason.clone() };
        self.record(&request, Event::Rejection { officer: by, number, reason })
    }

    /// Passes a result on, unless its error is [`FileChanged`]. Then the request becomes void, and the answer is `None`.
    fn void_if_changed<T>(&self, request: &mut ReleaseRequest, result: Result<T>) -> Result<Option<T>> {
        let FileChanged(reason) = match result {
            Ok(value) => return Ok(Some(value)),
            Err(error) => error.downcast()?,
        };
        request.state = RequestState::Void { reason: reason.clone() };
        self.record(
            request,
            Event::Void { officer: self.reviewer.person.name.clone(), number: request.number, reason },
        )?;
        Ok(None)
    }

    fn record(&self, request: &ReleaseRequest, event: Event) -> Result<()> {
        let mut journal = self.tree.journal()?;
        journal.record(event);
        journal.commit()?;
        self.tree.store_request(request)
    }
}

/// A requested file's index in the survey, if its name, its label and its history are as they were.
fn locate(tree: &Tree, inventory: &Inventory, request: &ReleaseRequest, file: &RequestedFile) -> Result<usize> {
    let (survey, changed) = (&inventory.survey, |how| FileChanged::error(file, how));
    let object = inventory.graph().objects.with_key(file.object.key).ok_or_else(|| changed("its record is gone"))?;
    let index = inventory.entry_of(object).filter(|&index| survey.name(tree, index) == file.object.path);
    let index = index.ok_or_else(|| changed("it was moved, replaced or removed"))?;
    let info = &survey.entries[index].info;
    // It is at the new label already if an earlier approval was interrupted.
    let is_relabelled = info.label.as_ref().is_none_or(|label| *label != file.label && *label != request.to)
        || info.seal().is_some_and(|seal| !request.review_label.dominates(&seal.isl))
        || !survey.is_visible_at(index, &request.label);
    ensure!(!is_relabelled, changed("it or a directory above it has another label"));
    // Equal content is not enough. The user could put harmless text there while a reviewer reads the file in a
    // session, and then put the requested content back.
    ensure!(!inventory.graph().is_written_since_request(object, request.number), changed("it was written"));
    // The same goes for a harmless file that stands in under the name, or in a directory of the same name.
    let is_named = |object| inventory.graph().is_named_since_request(object, request.number);
    let was_moved = survey.ancestors(index).filter_map(|above| inventory.object_at(above)).any(is_named);
    ensure!(!was_moved, changed("it or a directory above it was moved or linked"));
    Ok(index)
}

/// Runs `work` on a requested file, once it has checked the content under a read lease, which keeps writers out.
fn with_unchanged<T>(
    cursor: &mut Cursor<'_>,
    inventory: &Inventory,
    index: usize,
    (request, file): (&ReleaseRequest, &RequestedFile),
    work: impl FnOnce(&OpenObject, &ReadLease<'_>) -> Result<T>,
) -> Result<T> {
    let (path, changed) = (&file.object.path, |how| FileChanged::error(file, how));
    let found = match cursor.open(&inventory.survey, index) {
        Err(Errno::NOENT | Errno::STALE) => return Err(changed("it was moved, replaced or removed")),
        found => found.with_context(|| format!("cannot open {path}"))?,
    };
    // Lowering a file shows every name that it has, and only one was reviewed.
    ensure!(!found.info.has_other_links, changed("it has another hard link"));
    // Another session may not have seen yet that the file was closed. Its next writes then start no new version,
    // and only the ctime, which nobody can set, shows them.
    let is_finished = |object| inventory.graph().was_finished_before_request(object, request.number);
    let is_older = found.stat.ctime() / 1_000_000 <= request.time.into();
    ensure!(is_older || inventory.object_at(index).is_some_and(is_finished), changed("it may have been written"));
    let reader = found.reader().with_context(|| format!("cannot open {path}"))?;
    let lease = match ReadLease::take(std::os::fd::AsFd::as_fd(&reader)) {
        Err(Errno::AGAIN) => bail!("{path} is open for writing: try again once it is closed"),
        lease => lease.with_context(|| format!("cannot get a lease on {path}, to show that nobody writes it"))?,
    };
    let content = found.content().with_context(|| format!("cannot read {path}"))?;
    ensure!(content.is_unchanged_from(&file.content), changed("it has other content"));
    work(&found, &lease)
}
