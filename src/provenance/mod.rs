//! Flow events in, ODI out: the paper's ODDF.

mod event;

pub use event::{Content, Digest, Event, Evidence, Id, Inode, Key, Kind, Node, Object, Origin, Reading, Record};
