//! The three commands: their arguments and their output.

mod clearance;
mod doctor;
mod login;
mod manual;
mod mls;
mod odef;
mod officer;
mod origin;
mod output;
mod protect;
mod requests;
mod run;
mod why;

use std::process::ExitCode;

use clap::Parser;

/// The `mls-run` command.
pub fn mls_run() -> ExitCode {
    run::main()
}

/// The `odef` command.
pub fn odef() -> ExitCode {
    output::conclude("odef", 1, odef::OdefArguments::parse().run())
}

/// The `mls` command.
pub fn mls() -> ExitCode {
    output::conclude("mls", 1, mls::MlsArguments::parse().run())
}
