//! The three commands: their arguments and their output.

use std::process::ExitCode;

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
    ExitCode::FAILURE
}
