//! What `odef` gave back, kept in `.mls/notice-UID.json` until the user's next session has told them.

use std::io;

use anyhow::{Context, Result, ensure};
use rustix::fs::AtFlags;
use serde::{Deserialize, Serialize};

use super::{Tree, read_state_file, replace_state_file};
use crate::label::Label;
use crate::provenance::Id;
use crate::sys::privilege::privileged;
use crate::text::Text;

const VERSION: u32 = 1;
const LONGEST: usize = 16 << 20;

/// One run of `odef`.
#[derive(Serialize, Deserialize)]
pub struct Notice {
    pub run: Id,
    pub clearance: Label,
    pub files: usize,
    pub sealed: usize,
    /// The directories that got most of the files, each with the label that is needed to know its name.
    pub places: Vec<(Text, Label)>,
}

#[derive(Serialize, Deserialize)]
struct StoredNotices {
    version: u32,
    notices: Vec<Notice>,
}

impl Tree {
    /// Lets `change` add to a user's notices, or take from them.
    pub fn change_notices<T>(&self, uid: u32, change: impl FnOnce(&mut Vec<Notice>) -> T) -> Result<T> {
        let name = format!("notice-{uid}.json");
        let update = || {
            let _lock = self.lock()?;
            let mut stored = match read_state_file(&self.state, &name, LONGEST) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    StoredNotices { version: VERSION, notices: Vec::new() }
                }
                text => serde_json::from_slice(&text?)?,
            };
            ensure!(stored.version == VERSION, "a newer release wrote it");
            let (existed, result) = (!stored.notices.is_empty(), change(&mut stored.notices));
            if !stored.notices.is_empty() {
                replace_state_file(&self.state, &name, &serde_json::to_vec(&stored)?)?;
            } else if existed {
                rustix::fs::unlinkat(&self.state, &name, AtFlags::empty())?;
            }
            Ok(result)
        };
        privileged(update).with_context(|| format!("cannot update .mls/{name}, which may be deleted"))
    }
}
