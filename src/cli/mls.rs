//! The `mls` command: its subcommands, and which module each belongs to.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use super::output::{self, Verbosity};
use crate::text::Text;
use crate::tree::Tree;

/// Look after a tree of labelled files
#[derive(Parser)]
#[command(name = "mls", version)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    verbosity: Verbosity,
}

#[derive(Subcommand)]
enum Command {
    /// Make a directory a tree
    Init {
        /// The tree's root, made if need be
        #[arg(default_value = ".")]
        dir: PathBuf,
    },
}

impl Arguments {
    pub fn run(self) -> Result<ExitCode> {
        self.verbosity.start()?;
        match self.command {
            Command::Init { dir } => {
                let tree = Tree::init(&dir)?;
                writeln!(std::io::stdout(), "{} is a tree", Text::of(&tree.path))?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
