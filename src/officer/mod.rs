//! What is done outside sessions: surveying a tree, changing labels by hand, and applying or undoing a downgrade.
//!
//! Sessions may be running meanwhile, and may swap a name for a symbolic link between our check and our use
//! (TOCTOU). So the kernel is never asked to follow a link: each object is opened from its directory's fd, then
//! checked and changed through its own fd.

mod apply;
mod archive;
mod coverage;
pub mod exposure;
mod facts;
pub mod git;
mod homes;
mod inventory;
mod listing;
mod locate;
mod names;
mod notice;
mod object;
mod odi;
mod output_file;
mod partial;
mod query;
mod relabel;
mod repair;
pub mod requests;
mod second_look;
mod selection;
mod survey;
mod undo;

pub use apply::{Applied, apply, finish};
pub use archive::{ArchiveResult, archive};
pub use coverage::{Coverage, readable_credential};
pub use facts::{examine, text_starts};
pub use inventory::Inventory;
pub use listing::PartialAssessment;
pub use locate::ResolvedPath;
pub use odi::Odi;
pub use output_file::OutputFile;
pub use query::{HOLDS_XATTR, ODI_XATTR, STATUS_XATTR, SessionStatus, query_holds, query_odi, query_status};
pub use relabel::{Relabelling, release};
pub use repair::{RepairResult, repair};
pub use selection::Selection;
pub use survey::{Cursor, Survey};
pub use undo::{UndoResult, undo};

/// Receives the progress of a long command, to show it.
pub trait Progress {
    /// A new stage begins, of `length` objects.
    fn stage(&self, name: &'static str, length: usize);
    fn advance(&self);
}
