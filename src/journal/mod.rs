//! The journal: JSON Lines, append-only, each line chained to the one before by a hash.

mod append;
mod index;
mod limits;
mod line;
mod reader;
mod replay;
mod rewrite;
mod salvage;
#[cfg(test)]
mod tests;
mod watch;

pub use append::{Journal, MODE_WHILE_REPLACED};
pub use index::{Concern, Index, Purpose, Question};
pub use line::ChainHash;
pub use reader::settled;
pub use replay::{Damage, Position, Verified, replay, replay_from, replay_until};
pub use rewrite::Rewriter;
pub use salvage::Salvage;
pub use watch::{SESSION_QUOTA, Watch};

/// The format's version, which the first line states.
const VERSION: u32 = 1;

const REMEDY: &str = "restore it from a backup, or run `mls repair`, which keeps the evidence that is sound";
