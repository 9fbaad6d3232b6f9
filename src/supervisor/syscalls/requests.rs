//! `mls request` and `mls requests` inside a session: see [`crate::officer::requests`].

use std::os::fd::AsFd;

use anyhow::{Context, Result, anyhow, ensure};

use crate::label::Label;
use crate::officer::requests::{NewRequest, RequestView};
use crate::provenance::{Event, RequestedFile};
use crate::supervisor::resolve::{Call, Lookup, Object, Zone};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::failure::{Checked, Failure, require};
use crate::sys::file::{self, ReadLease};
use crate::sys::privilege::privileged;
use crate::sys::{Errno, xattr};
use crate::text::Text;
use crate::tree::content;
use crate::tree::requests::{Person, ReleaseRequest, RequestState};

/// A user can have this many requests waiting at one label. A limit across labels would tell of higher requests.
const MAX_WAITING: usize = 100;
/// A request's JSON may be this long, so that with its answers it still fits into an xattr's value.
const LARGEST_REQUEST: usize = 40 << 10;
const MAX_LISTED: usize = 5000;

/// Makes the request that is in the program's buffer. The answer is its number, or why it was not made.
pub fn make(call: &Call, recorder: &Recorder, (address, size): (u64, u64)) -> Checked<Result<u32, String>> {
    require(size == xattr::LARGEST as u64, Errno::INVAL)?;
    let asked = serde_json::from_slice(&call.bytes(address, xattr::LARGEST)?).map_err(|_| Errno::INVAL)?;
    // Whoever lists the request later gets no seal from it, so its reason must not hold sealed content.
    if recorder.seal_of(&call.task)?.is_some() {
        return Ok(Err("this shell has read a sealed file: ask from a new one".into()));
    }
    let made = call.blocking(|| Ok(store(call, recorder, &asked)))?;
    Ok(made.map_err(|error| format!("{error:#}")))
}

fn store(call: &Call, recorder: &Recorder, asked: &NewRequest) -> Result<u32> {
    let (tree, subject) = (call.tree(), call.subject());
    let (to, label) = (tree.policy.label(&asked.to)?, subject.label.clone());
    let is_waiting_here =
        |it: &ReleaseRequest| it.asker.uid == subject.uid && it.label == label && it.state == RequestState::Waiting;
    ensure!(
        privileged(|| tree.requests(is_waiting_here))?.len() < MAX_WAITING,
        "you have {MAX_WAITING} requests waiting at this label: ask again once one has been answered"
    );
    let asker = Person { uid: subject.uid, name: account_name(subject.uid)? };
    let mut request = ReleaseRequest {
        number: 0,
        time: jiff::Timestamp::now().as_millisecond(),
        asker,
        review_label: label.clone(),
        label,
        to,
        reason: asked.reason.clone(),
        files: Vec::new(),
        approvals: Vec::new(),
        state: RequestState::Waiting,
    };
    for path in &asked.paths {
        let found = call.find(libc::AT_FDCWD, path.bytes(), false).and_then(Lookup::existing);
        let file =
            found.and_then(|object| object.readable(subject).map(|()| object)).map_err(errno).and_then(|object| {
                object.seal().iter().for_each(|seal| request.review_label = request.review_label.join(&seal.isl));
                requested_file(call, recorder, &object, &request.to)
            });
        let file = file.with_context(|| format!("cannot ask for {path}"))?;
        if request.files.iter().all(|earlier| earlier.object.key != file.object.key) {
            request.files.push(file);
        }
        ensure!(
            serde_json::to_vec(&request)?.len() <= LARGEST_REQUEST,
            "that is too many files for one request: ask for fewer at a time"
        );
    }
    ensure!(!request.files.is_empty(), "there is no file to ask for: name one");
    // A file's last version must be on record before the request is, or it would count as written since.
    recorder.catch_up();
    request.number = privileged(|| tree.reserve_request_number())?;
    let ReleaseRequest { number, to, reason, files, .. } = request.clone();
    recorder.record(Event::Request { number, to, reason, files }).context("cannot write the journal")?;
    privileged(|| tree.store_request(&request)).map(|()| number)
}

fn errno(failure: Failure) -> anyhow::Error {
    anyhow!(if let Failure::Kernel(error) = failure { error } else { Errno::ACCESS })
}

/// The name in the account database. The session's own variables are the user's to choose.
fn account_name(uid: u32) -> Result<Text> {
    let user = nix::unistd::User::from_uid(uid.into()).context("cannot read the account database")?;
    Ok(Text::new(user.map_or_else(|| uid.to_string(), |user| user.name)))
}

fn requested_file(call: &Call, recorder: &Recorder, object: &Object, to: &Label) -> Result<RequestedFile> {
    let (named, label) = (recorder.journal_object(object), object.effective.label.clone().unwrap_or_default());
    ensure!(object.stat.is_file(), "it is no regular file");
    ensure!(object.zone().is_persistent(), "it is not in the tree: copy it there");
    ensure!(
        object.xattrs.origin.is_some_and(|origin| origin.owner == call.subject().uid),
        "no session of yours created it: ask for a copy, or have the officer use `mls label`"
    );
    ensure!(
        object.zone() != Zone::Home || !named.path.bytes().windows(2).any(|pair| pair == b"/."),
        "dotfiles stay in their home: copy it into the tree"
    );
    ensure!(label.dominates(to), "it is at {label}, and {to} is not below that: choose a lower label");
    ensure!(label != *to || object.seal().is_some(), "it is at {to} already");
    ensure!(object.stat.links() == 1, "it has another hard link, whose name would be released too: ask for a copy");
    let reader = file::open_for_reading(object.as_fd())?;
    let _lease = ReadLease::take(reader.as_fd()).context("it is open for writing: ask once it is finished")?;
    let size = crate::sys::stat::Stat::of(&reader)?.size();
    Ok(RequestedFile { object: named, label, size, content: content::content_of(reader.as_fd(), size)? })
}

/// A user sees their own requests, from a session that dominates the one that made them.
fn is_visible(call: &Call, request: &ReleaseRequest) -> bool {
    request.asker.uid == call.subject().uid && call.subject().label.dominates(&request.label)
}

fn unreadable(error: anyhow::Error) -> Errno {
    tracing::warn!("{error:#}");
    Errno::IO
}

/// The numbers of the latest requests that the session may see, oldest first.
pub fn numbers(call: &Call) -> Checked<Vec<u32>> {
    let requests = privileged(|| call.tree().requests(|request| is_visible(call, request))).map_err(unreadable)?;
    Ok(requests[requests.len().saturating_sub(MAX_LISTED)..].iter().map(|request| request.number).collect())
}

pub fn view(call: &Call, recorder: &Recorder, number: &[u8]) -> Checked<Option<RequestView>> {
    let number = String::from_utf8_lossy(number).parse().map_err(|_| Errno::INVAL)?;
    let request = privileged(|| call.tree().request(number)).map_err(unreadable)?;
    let Some(request) = request.filter(|request| is_visible(call, request)) else { return Ok(None) };
    // Any process may have written the reason, so reading it must not pass for reading nothing.
    recorder.reading_unobserved(&call.task)?;
    Ok(Some(RequestView::of(&request, &call.tree().policy)))
}
