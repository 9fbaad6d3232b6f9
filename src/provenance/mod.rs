//! Flow events in, ODI out: the paper's ODDF.
//!
//! A [`Ledger`] turns the journal's records into a graph. An [`Assessment`] adds the labels that
//! are on the disk now, and says what each file holds.

mod assessment;
mod blame;
mod event;
mod graph;
mod ledger;
mod lineage;
mod objects;
mod overview;
mod replace;
mod runs;
#[cfg(test)]
mod tests;

pub use assessment::{Assessment, Doubt, Holding, Input, Sightings};
pub use blame::{Blame, Witness};
pub use event::{Content, Digest, Event, Evidence, Id, Inode, Key, Kind, Node, Object, Origin, Reading, Record};
pub use event::{Ground, Step};
pub use graph::{CommandId, Graph, ObjectId, command_line};
pub use ledger::Ledger;
pub use lineage::Hop;
pub use overview::{Overview, Vertex};
pub use runs::{Phase, Request, Run, Runs};
