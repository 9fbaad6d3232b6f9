//! Labelled sessions on a stock Linux kernel, with provenance and safe downgrading.
//!
//! The commands are the interface. This library exports only their entry points.

mod cli;
mod downgrade;
#[cfg(fuzzing)]
pub mod fuzz;
#[cfg(all(test, not(fuzzing)))]
mod fuzz;
mod journal;
mod label;
mod officer;
mod policy;
mod provenance;
mod supervisor;
#[allow(unsafe_code)]
mod sys;
mod text;
mod tree;

pub use cli::{mls, mls_run, odef};
