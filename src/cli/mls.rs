//! The `mls` command: its subcommands, and which module each belongs to.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{Parser, Subcommand};

use super::output::Verbosity;
use super::requests;
use super::{clearance, doctor, login, manual, officer, protect, why};
use crate::text::Text;
use crate::tree::Tree;

const EXAMPLES: &str = "\
Examples:
  mls init                        make this directory a tree
  mls protect                     hide the usual keys and tokens from low sessions
  mls label secret plans.txt      label a file
  mls-run --level secret          work at that label
  mls why                         explain the latest refusals
  mls help label                  all about one command";

const INIT_EXAMPLES: &str = "\
Examples:
  mls init                          a personal tree, here
  sudo mls init --site /srv/mls     a tree that users enter only through sessions";

/// Look after a tree of labelled files
///
/// These commands label files, explain refusals and read the journal. `mls-run` starts a session at
/// a label, and `odef` lowers what a user may keep when their clearance drops.
#[derive(Parser)]
#[command(name = "mls", version, after_help = EXAMPLES)]
pub struct MlsArguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    verbosity: Verbosity,
}

#[derive(Subcommand)]
enum Command {
    /// Make a directory a tree
    #[command(after_help = INIT_EXAMPLES)]
    Init {
        /// The tree's root, made if need be
        #[arg(default_value = ".", value_hint = clap::ValueHint::DirPath)]
        dir: PathBuf,
        /// Make a site tree, which confines its users too. This needs root
        #[arg(long)]
        site: bool,
    },
    /// Hide the usual secrets from low sessions, and keep sessions from planting what you would run
    Protect(protect::ProtectArguments),
    #[command(flatten)]
    Officer(officer::OfficerCommand),
    #[command(flatten)]
    Requests(requests::RequestCommand),
    /// Explain refusals: the program, the call, both labels, the rule and what to do
    Why(why::WhyArguments),
    /// Show or set the clearances of a site tree's users
    Clearance(clearance::ClearanceArguments),
    /// Start a session for an SSH login, as sshd's ForceCommand
    Login(login::LoginArguments),
    /// Check that the kernel and this file system have what sessions need
    Doctor,
    /// Write the man pages and shell completions under a directory such as /usr/local/share
    #[command(hide = true)]
    Manual { share: PathBuf },
}

impl MlsArguments {
    pub fn run(self) -> Result<ExitCode> {
        // The log names objects of every label, so it is not for a reviewer.
        if !(matches!(self.command, Command::Requests(_)) && super::output::sudo_user().is_some()) {
            self.verbosity.start()?;
        }
        match self.command {
            Command::Init { dir, site } => init(&dir, site)?,
            Command::Protect(arguments) => arguments.run()?,
            Command::Officer(command) => command.run()?,
            Command::Requests(command) => command.run()?,
            Command::Why(arguments) => arguments.run()?,
            Command::Clearance(arguments) => arguments.run()?,
            Command::Login(arguments) => arguments.run()?,
            Command::Doctor => return doctor::run(),
            Command::Manual { share } => manual::write(&share)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn init(directory: &Path, is_site: bool) -> Result<()> {
    ensure!(!why::is_in_session(), "no session can make a tree: leave the session");
    let tree = if is_site { Tree::init_site(directory) } else { Tree::init(directory) }?.with_names()?;
    let kind = if tree.site_group.is_some() { "site tree: admit users with `mls clearance`" } else { "personal tree" };
    writeln!(std::io::stdout(), "{} is a {kind}", Text::of(&tree.path))?;
    protect::suggest(&tree);
    Ok(())
}
