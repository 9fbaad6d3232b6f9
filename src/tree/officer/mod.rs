//! The officer's work on a tree: looking at all of it, and changing labels.
//!
//! Sessions may be running and may have planted anything. So no link is followed by the kernel,
//! each object is opened from its directory's descriptor, and it is changed through its own.

mod apply;
mod document;
mod dossier;
mod facts;
mod found;
mod inquiry;
mod locate;
mod odi;
mod rehome;
mod relabel;
mod survey;
mod undo;

use std::fs::File;

use anyhow::{Context, Result};

use super::{Tree, own_directory};
pub use apply::{Applied, apply, finish};
pub use document::Document;
pub use dossier::Dossier;
pub use facts::examine;
pub use inquiry::{ODI_QUESTION, STATUS_QUESTION, Status, ask_odi, ask_status};
pub use locate::Located;
pub use odi::Odi;
pub use relabel::{Relabelling, release};
pub use survey::{Cursor, Survey};
pub use undo::{Restored, undo};

/// Told of each object that a long piece of work has dealt with.
pub trait Progress {
    /// A new stage begins, of `length` objects.
    fn stage(&self, name: &'static str, length: usize);
    fn advance(&self);
}

/// While this lives, no other officer's command changes a label.
pub struct Turn {
    _locked: File,
}

impl Tree {
    pub fn officers_turn(&self) -> Result<Turn> {
        let file = File::from(own_directory(&self.state, ".").context("cannot open .mls")?);
        file.lock().context("cannot wait for another officer's command")?;
        Ok(Turn { _locked: file })
    }
}
