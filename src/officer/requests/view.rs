//! A request as `mls` shows it, and how `mls` makes and reads requests from inside a session.
//!
//! There it calls `getxattr` with a name that no file system has, as [`crate::officer::query`] does. To make a request
//! it puts a [`NewRequest`] in the value's buffer, and the supervisor writes its answer over it.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};

use crate::label::Label;
use crate::officer::query::query;
use crate::policy::Policy;
use crate::sys::xattr;
use crate::text::Text;
use crate::tree::requests::{ReleaseRequest, RequestState};

pub const MAKE_REQUEST_XATTR: &[u8] = b"mls.request";
/// By itself it gives the numbers of the user's requests. With a number after it, it gives that request.
pub const REQUESTS_XATTR: &[u8] = b"mls.requests.";

/// What a user asks for, as they typed it.
#[derive(Serialize, Deserialize)]
pub struct NewRequest {
    pub paths: Vec<Text>,
    pub to: String,
    pub reason: Text,
}

/// Its fields are those of `mls requests --json`.
#[derive(Serialize, Deserialize)]
pub struct RequestView {
    pub number: u32,
    pub time: i64,
    pub user: Text,
    pub label: Label,
    pub to: Label,
    pub reason: Text,
    pub files: Vec<RequestedFileView>,
    /// `waiting`, `approved`, `rejected` or `void`.
    pub state: String,
    pub approved_by: Vec<Text>,
    pub approvals_needed: usize,
    pub rejected_by: Option<Text>,
    /// Why it was rejected, or is void.
    pub answer: Option<Text>,
}

#[derive(Serialize, Deserialize)]
pub struct RequestedFileView {
    pub path: Text,
    pub label: Label,
    pub size: u64,
}

impl RequestView {
    pub fn of(request: &ReleaseRequest, policy: &Policy) -> RequestView {
        let ReleaseRequest { number, time, asker, label, to, reason, files, approvals, state, .. } = request.clone();
        let (state, rejected_by, answer) = match state {
            RequestState::Waiting => ("waiting", None, None),
            RequestState::Approved => ("approved", None, None),
            RequestState::Rejected { by, reason } => ("rejected", Some(by), Some(reason)),
            RequestState::Void { reason } => ("void", None, Some(reason)),
        };
        let files =
            files.into_iter().map(|it| RequestedFileView { path: it.object.path, label: it.label, size: it.size });
        RequestView {
            number,
            time,
            user: asker.name,
            label,
            to,
            reason,
            files: files.collect(),
            state: state.to_owned(),
            approved_by: approvals.into_iter().map(|person| person.name).collect(),
            approvals_needed: policy.approvals,
            rejected_by,
            answer,
        }
    }
}

/// Returns the request's number.
pub fn make_request(request: &NewRequest) -> Result<u32> {
    let mut buffer = serde_json::to_vec(request)?;
    ensure!(buffer.len() <= xattr::LARGEST, "that is too many files for one request: ask for fewer at a time");
    buffer.resize(xattr::LARGEST, b' ');
    let length = rustix::fs::lgetxattr("/", MAKE_REQUEST_XATTR, &mut buffer[..]).context("cannot make the request")?;
    serde_json::from_slice::<Result<u32, String>>(&buffer[..length])?.map_err(|refusal| anyhow!(refusal))
}

/// The user's requests that the session dominates, oldest first.
pub fn query_requests() -> Result<Vec<RequestView>> {
    let numbers: Vec<u32> = query(Path::new("/"), REQUESTS_XATTR).context("cannot list the requests")?;
    numbers.into_iter().map(query_request).collect()
}

pub fn query_request(number: u32) -> Result<RequestView> {
    let name = [REQUESTS_XATTR, number.to_string().as_bytes()].concat();
    let view: Option<_> = query(Path::new("/"), &name).with_context(|| format!("cannot read request {number}"))?;
    view.with_context(|| format!("you have no request {number} that this session dominates: `mls requests` lists them"))
}
