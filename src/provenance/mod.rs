//! Works out from the journal's events what each file holds. The paper calls this part ODDF.
//!
//! The answer for a file is its ODI: its 2ISL (the label of what it really holds, which can be below the label that
//! it has), the evidence for that, and whether it is Private or Public.
//!
//! A [`GraphBuilder`] replays the records into a [`ProvenanceGraph`]. An [`Assessment`] then propagates taint
//! through the graph, using the labels that the sources have on the disk now.

mod assessment;
mod blame;
mod builder;
mod damage;
mod event;
mod graph;
mod lineage;
mod objects;
mod overview;
mod reach;
mod replace;
mod runs;
pub mod shells;
#[cfg(test)]
mod tests;

pub use assessment::{Assessment, DiskLabels, FileOdi, NoEvidence, TaintOrigin};
pub use blame::{Blame, BlamedSource};
pub use builder::GraphBuilder;
pub use event::{
    Content, Digest, Event, Evidence, Id, Inode, Kind, Node, ObjectKey, ObjectRef, Origin, Record, SourceKind,
};
pub use event::{DowngradeRule, RECORDER_REVISION, RequestedFile, Step};
pub use graph::{CommandId, ObjectId, ProvenanceGraph, StateId, command_line};
pub use lineage::LineageEntry;
pub use overview::{ExportGraph, Vertex};
pub use reach::Exposure;
pub use runs::{DowngradeRequest, DowngradeRun, DowngradeRuns, RunPhase};
