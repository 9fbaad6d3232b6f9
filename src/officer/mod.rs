//! The officer's work on a tree: looking at all of it, and changing labels.
//!
//! Sessions may be running and may have planted anything. So no link is followed by the kernel,
//! each object is opened from its directory's descriptor, and it is changed through its own.

mod apply;
mod document;
mod facts;
mod inquiry;
mod inventory;
mod locate;
mod object;
mod odi;
mod rehome;
mod relabel;
mod survey;
mod undo;

pub use apply::{Applied, apply, finish};
pub use document::Document;
pub use facts::examine;
pub use inquiry::{ODI_QUESTION, STATUS_QUESTION, Status, ask_odi, ask_status};
pub use inventory::Inventory;
pub use locate::ResolvedPath;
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
