//! `mls request`, `requests`, `approve` and `reject`.

mod ask;
mod show;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueHint;

use super::{output, why};
use crate::officer::requests::{Reviewer, Reviewing, query_request, query_requests};
use crate::sys;
use crate::text::Text;
use crate::tree::Tree;
use crate::tree::requests::Person;

const REQUESTS_EXAMPLES: &str = "\
Examples:
  mls requests                                   all that you may see
  mls requests 482913                            one, with each file's text, sources and commands
  sudo mls requests --tree /srv/mls              as a reviewer in a site tree";

#[derive(clap::Subcommand)]
pub enum RequestCommand {
    /// Ask, from inside a session, for files of yours to be lowered
    Request(ask::AskArguments),
    /// List the requests for release, or show one for review
    #[command(after_help = REQUESTS_EXAMPLES)]
    Requests {
        /// The request to show
        number: Option<u32>,
        /// Print a JSON object a line
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        tree: ReviewedTree,
    },
    /// Approve a request. The last approval that is needed lowers its files
    #[command(after_help = "Example:\n  sudo mls approve 482913 --tree /srv/mls")]
    Approve {
        /// The request, as `mls requests` lists it
        number: u32,
        #[command(flatten)]
        tree: ReviewedTree,
    },
    /// Reject a request
    #[command(after_help = "Example:\n  mls reject 482913 --reason 'a cell counts fewer than 10 people'")]
    Reject {
        /// The request, as `mls requests` lists it
        number: u32,
        /// Why, for the user who asked and for the journal
        #[arg(long, value_name = "TEXT", value_parser = output::reason)]
        reason: Text,
        #[command(flatten)]
        tree: ReviewedTree,
    },
}

#[derive(clap::Args)]
pub struct ReviewedTree {
    /// The tree, outside a session [default: the one that holds the current directory]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    tree: Option<PathBuf>,
}

impl ReviewedTree {
    /// Runs `work` as the reviewer who is calling. It must print nothing: it holds locks, and a reviewer
    /// could leave their end of a pipe unread.
    fn review<T>(&self, work: impl FnOnce(&Reviewing<'_>) -> Result<T>) -> Result<T> {
        ensure!(
            !why::is_in_session(),
            "no session can answer a request, since any program in it could: leave the session"
        );
        // Nor may a reviewer suspend us with the locks held, or stop us between two files.
        let mask = sys::signal::block_all()?;
        let person = |uid| Person { uid, name: output::user_name(uid) };
        let result = match output::sudo_user() {
            Some(uid) => {
                let tree = output::site_through_sudo(self.tree.as_deref())?;
                work(&Reviewing::new(&tree, Reviewer::through_sudo(&tree, person(uid))?)?)
            }
            None => {
                let tree: Tree = self.tree.as_deref().map_or_else(output::current_tree, output::tree_around)?;
                work(&Reviewing::new(&tree, Reviewer::officer(person(rustix::process::getuid().as_raw())))?)
            }
        };
        mask.restore()?;
        result
    }
}

impl RequestCommand {
    pub fn run(self) -> Result<()> {
        match self {
            RequestCommand::Request(arguments) => arguments.run(),
            RequestCommand::Requests { number: None, json, tree } => {
                show::list(&if why::is_in_session() { query_requests() } else { tree.review(|it| it.list()) }?, json)
            }
            RequestCommand::Requests { number: Some(number), json, .. } if why::is_in_session() => {
                show::one(&query_request(number)?, &[], json)
            }
            RequestCommand::Requests { number: Some(number), json, tree } => {
                let (request, files) = tree.review(|it| it.review(number))?;
                show::one(&request, &files, json)
            }
            RequestCommand::Approve { number, tree } => {
                let (request, released) = tree.review(|it| it.approve(number))?;
                show::approval(&request, released)
            }
            RequestCommand::Reject { number, reason, tree } => {
                tree.review(|it| it.reject(number, reason))?;
                Ok(writeln!(std::io::stdout(), "Request {number} is rejected.")?)
            }
        }
    }
}
