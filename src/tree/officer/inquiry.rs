//! Asking the supervisor, from inside a session. It answers for attributes that no file system has.

use std::ffi::CStr;
use std::path::Path;

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::odi::Odi;
use crate::label::Label;
use crate::sys::{self, attribute};
use crate::text::Text;

pub const ODI_QUESTION: &CStr = c"mls.odi";
pub const STATUS_QUESTION: &CStr = c"mls.status";

/// A session, as one of its processes may know it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub label: Label,
    /// The label with its names, since no session can read the policy.
    pub described: String,
    pub provenance: bool,
    /// The label that whatever the process derives will have at least.
    pub holds: Label,
    /// The files that have reached it, with their labels, the highest first.
    pub read: Vec<(Text, Label)>,
    /// How many more there are.
    pub omitted: usize,
}

fn ask<T: DeserializeOwned>(path: &Path, question: &CStr) -> sys::Result<T> {
    let mut answer = vec![0; attribute::LARGEST];
    let length = rustix::fs::lgetxattr(path, question, &mut answer[..])?;
    serde_json::from_slice(&answer[..length]).map_err(|_| sys::Errno::PROTO)
}

/// Nothing, outside a session.
pub fn ask_status() -> Result<Option<Status>> {
    match ask(Path::new("/"), STATUS_QUESTION) {
        Err(sys::Errno::NOTSUP | sys::Errno::NODATA) => Ok(None),
        status => status.map(Some).context("the session's supervisor does not say what its status is"),
    }
}

pub fn ask_odi(path: &Path) -> Result<Odi> {
    ask(path, ODI_QUESTION).with_context(|| format!("cannot examine {}", Text::of(path)))
}
