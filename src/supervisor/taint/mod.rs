//! Taint tracking: what each process, channel and file of the session holds, recorded as journal events.
//!
//! The session journals flows and never computes a 2ISL: that is done by whoever replays the journal.
//! Seals are the exception. They are enforced as content moves, so they are propagated here.
//!
//! Syscall handlers use only [`Recorder`]. It locks the parts below and wires them together:
//!
//! | Part | What it keeps |
//! |---|---|
//! | [`session`] | facts that do not change during the session, and how the journal names an object |
//! | [`graph`] | a vertex for each process, channel and file, and the edges along which taint moves |
//! | [`processes`] | the edges that a process keeps open: its mappings and its syscalls in progress |
//! | [`open_fds`] | with `--provenance opens`, the edges that a process keeps open for its fds |
//! | [`channels`] | the vertices of pipes, terminals, socket addresses and IPC objects |
//! | [`sockets`] | Unix sockets' peers, and which channels a socket reads and writes |
//! | [`tree_channels`] | the FIFOs and datagram sockets in the tree, which other sessions can use too |
//! | [`files`] | regular files, and the version of each that is being read or written |
//! | [`indirect`] | programs, listings, link targets and directory xattrs as sources |
//! | [`copies`] | the files that were read, as candidates for `copy` evidence |
//! | [`seals`] | propagating seals, and storing them on files before the content arrives |
//! | [`variables`] | the labelled variables, and finding their values in files |
//! | [`schedule`] | when the background thread hashes written files |
//! | [`gc`] | which pipes, sockets and unlinked files can be forgotten |
//! | [`refusals`] | the refused syscalls |
//! | [`journal`] | the events that wait to be written, and the failure to write them |

mod channels;
mod copies;
mod files;
mod gc;
mod graph;
mod here_documents;
mod indirect;
mod journal;
mod open_fds;
mod processes;
mod recorder;
mod refusals;
mod schedule;
mod seals;
mod session;
mod sockets;
mod tree_channels;
mod variables;
mod viminfo;

pub use channels::Ipc;
pub use gc::held_objects;
pub use processes::truncate_arguments;
pub use recorder::{Endpoint, Recorder, Span};
pub use session::Tracking;
pub use sockets::{RELAY_PORT, RESOLVER_PORT, SessionNetwork};
pub use variables::LabelledVariables;
