//! Runs a session.

mod launch_request;
pub mod requirements;

pub use launch_request::{Account, Launch, Outcome};

pub fn run(_launch: Launch) -> anyhow::Result<Outcome> {
    anyhow::bail!("this build has no supervisor")
}
