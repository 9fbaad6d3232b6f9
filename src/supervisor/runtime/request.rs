//! What a session is asked to be, and how it ended.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::label::Label;
use crate::tree::Tree;

pub struct Launch {
    pub tree: Tree,
    /// The directories of `--add-dir`, as absolute paths.
    pub added: Vec<PathBuf>,
    pub account: Account,
    pub label: Label,
    pub command: Vec<OsString>,
    pub environment: Vec<(OsString, OsString)>,
    pub network: bool,
    /// The ports of `--publish`, each once.
    pub published: Vec<u16>,
    /// None is `--no-provenance`.
    pub provenance: Option<Provenance>,
}

/// How a session finds what each file was made from.
#[derive(Clone, Copy)]
pub enum Provenance {
    Exact,
    Opens,
}

/// Whose session it is.
pub struct Account {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    pub name: OsString,
    /// The real home, as it is outside any session.
    pub home: Option<PathBuf>,
}

pub struct Outcome {
    /// The command's exit status, or 128 and the signal that ended it.
    pub status: u8,
    pub refusals: u64,
    /// What the session has left at a label that its user may not expect, a line for each.
    pub warnings: Vec<String>,
}
