//! The journal: JSON Lines, append-only, each line chained to the one before by a hash.

mod append;
mod limits;
mod line;
mod replay;

pub use append::Journal;
pub use replay::replay;

/// The format's version, which the first line states.
const VERSION: u32 = 1;

const REMEDY: &str = "restore the journal from a backup, or move it aside to start a new one, \
                      after which every older file keeps its label";
