//! The three commands: their arguments and their output.

mod mls;
mod output;

use std::process::ExitCode;

use clap::Parser;

/// The `mls-run` command.
pub fn mls_run() -> ExitCode {
    ExitCode::FAILURE
}

/// The `odef` command.
pub fn odef() -> ExitCode {
    ExitCode::FAILURE
}

/// The `mls` command.
pub fn mls() -> ExitCode {
    output::conclude("mls", 1, mls::Arguments::parse().run())
}
