//! The requests for release, each in a file of `.mls/requests`. A change to one is journalled before it is stored.

use std::io::ErrorKind;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Dir, OFlags};
use serde::{Deserialize, Serialize};

use super::{STATE, Tree, open_state_directory, open_state_file, read_state_file, replace_state_file};
use crate::label::Label;
use crate::provenance::RequestedFile;
use crate::sys::{self, Errno};
use crate::text::Text;

const DIRECTORY: &str = "requests";
const VERSION: u32 = 1;
const LARGEST_FILE: usize = 1 << 20;
/// Numbers are random. If they counted up, a low session could tell how many requests higher ones had made.
const NUMBERS: std::ops::Range<u32> = 100_000..1_000_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReleaseRequest {
    pub number: u32,
    /// Milliseconds since 1970, UTC.
    pub time: i64,
    pub asker: Person,
    /// The label of the session that made it, and so of its reason and its file names.
    pub label: Label,
    /// What a reviewer's clearance must dominate: `label`, joined with the 2ISL of each sealed file.
    pub review_label: Label,
    pub to: Label,
    pub reason: Text,
    pub files: Vec<RequestedFile>,
    pub approvals: Vec<Person>,
    pub state: RequestState,
}

/// An account. A later one that gets the same id has another name, and is another person.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Person {
    pub uid: u32,
    pub name: Text,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RequestState {
    Waiting,
    Approved,
    Rejected { by: Text, reason: Text },
    Void { reason: Text },
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    request: T,
}

fn file_name(number: u32) -> String {
    format!("{number}.json")
}

impl Tree {
    fn requests_directory(&self) -> Result<OwnedFd> {
        open_state_directory(&self.state, DIRECTORY).with_context(|| format!("cannot open {STATE}/{DIRECTORY}"))
    }

    /// Picks a number that no request has, and keeps it with an empty file.
    pub fn reserve_request_number(&self) -> Result<u32> {
        let directory = self.requests_directory()?;
        for _ in 0..1000 {
            let number = NUMBERS.start + (sys::random() % NUMBERS.len() as u64) as u32;
            match open_state_file(&directory, &file_name(number), OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL) {
                Err(Errno::EXIST) => {}
                made => return made.map(|_| number).context("cannot store the request"),
            }
        }
        anyhow::bail!("no number is free: remove old requests from {STATE}/{DIRECTORY}")
    }

    pub fn store_request(&self, request: &ReleaseRequest) -> Result<()> {
        let (directory, bytes) =
            (self.requests_directory()?, serde_json::to_vec(&Versioned { version: VERSION, request })?);
        replace_state_file(&directory, &file_name(request.number), &bytes)
            .and_then(|()| Ok(rustix::fs::fsync(&directory)?))
            .context("cannot store the request")
    }

    pub fn request(&self, number: u32) -> Result<Option<ReleaseRequest>> {
        let shown = || format!("{STATE}/{DIRECTORY}/{}", file_name(number));
        let bytes = match read_state_file(self.requests_directory()?, &file_name(number), LARGEST_FILE) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => bytes.with_context(|| format!("cannot read {}", shown()))?,
        };
        if bytes.is_empty() {
            return Ok(None);
        }
        // The parser's own error could quote the request to someone who may not see it.
        let damaged = |_| anyhow::anyhow!("{} is damaged: remove it, and have its user ask again", shown());
        let Versioned { version, request } =
            serde_json::from_slice::<Versioned<serde_json::Value>>(&bytes).map_err(damaged)?;
        ensure!(version == VERSION, "{} has version {version}, and this release reads {VERSION}: upgrade", shown());
        serde_json::from_value(request).map(Some).map_err(damaged)
    }

    /// The requests that are `wanted`, oldest first.
    pub fn requests(&self, wanted: impl Fn(&ReleaseRequest) -> bool) -> Result<Vec<ReleaseRequest>> {
        let mut requests = Vec::new();
        for entry in Dir::new(self.requests_directory()?)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy();
            if let Some(Ok(number)) = name.strip_suffix(".json").map(str::parse) {
                requests.extend(self.request(number)?.filter(&wanted));
            }
        }
        requests.sort_by_key(|request| request.time);
        Ok(requests)
    }
}
