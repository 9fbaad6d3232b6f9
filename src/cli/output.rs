//! What every command shares: how it prints and fails, and which tree and officer it acts for.

use std::fmt::Display;
use std::io::{self, BufWriter, StdoutLock, Write};
use std::path::Path;
use std::process::ExitCode;

use anstream::{AutoStream, ColorChoice};
use anstyle::{AnsiColor, Style};
use anyhow::{Context, Result, ensure};
use nix::unistd::{Uid, User};
use tracing_subscriber::EnvFilter;

use crate::text::Text;
use crate::tree::Tree;

pub const GOOD: Style = AnsiColor::Green.on_default();
pub const CAUTION: Style = AnsiColor::Yellow.on_default();
pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const STRONG: Style = Style::new().bold();

/// What a shell reports for a program that a closed pipe has ended.
const CLOSED_PIPE: u8 = 128 + libc::SIGPIPE as u8;

/// Colour is for terminals alone, whatever the environment would force.
fn coloured<S: anstream::stream::RawStream>(stream: S) -> AutoStream<S> {
    let choice = if stream.is_terminal() { ColorChoice::Auto } else { ColorChoice::Never };
    AutoStream::new(stream, choice)
}

/// Standard output, buffered. Styles reach a terminal only. Flush it, so that a failed write is an error.
pub fn stdout() -> BufWriter<AutoStream<StdoutLock<'static>>> {
    BufWriter::new(coloured(io::stdout().lock()))
}

/// As [`stdout`], for JSON and other data, of which no byte may be taken for a style.
pub fn data() -> BufWriter<StdoutLock<'static>> {
    BufWriter::new(io::stdout().lock())
}

/// A line on standard error, as in `mls: made a tree`.
pub fn remark(program: &str, text: impl Display) {
    // There is nowhere left to report that standard error has gone.
    let _ = coloured(io::stderr().lock()).write_all(format!("{STRONG}{program}:{STRONG:#} {text}\n").as_bytes());
}

pub fn warn(program: &str, text: impl Display) {
    remark(program, format_args!("{CAUTION}warning:{CAUTION:#} {text}"));
}

/// Turns a command's result into its exit status, and prints an error with its causes.
pub fn conclude(program: &str, failure: u8, result: Result<ExitCode>) -> ExitCode {
    result.unwrap_or_else(|error| {
        if error.chain().any(is_closed_pipe) {
            return CLOSED_PIPE.into();
        }
        remark(program, format_args!("{BAD}error:{BAD:#} {error:#}"));
        failure.into()
    })
}

fn is_closed_pipe(cause: &(dyn std::error::Error + 'static)) -> bool {
    let of_json = || cause.downcast_ref::<serde_json::Error>()?.io_error_kind();
    cause.downcast_ref::<io::Error>().map(io::Error::kind).or_else(of_json) == Some(io::ErrorKind::BrokenPipe)
}

#[derive(clap::Args)]
pub struct Verbosity {
    /// Log to standard error; twice for more. MLS_LOG takes a filter, such as mls::tree=trace
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    verbose: u8,
}

impl Verbosity {
    /// Starts the log, if it was asked for. Otherwise every log statement costs one comparison.
    pub fn start(&self) -> Result<()> {
        let filter = match (self.verbose, std::env::var("MLS_LOG")) {
            (0, Ok(filter)) if !filter.is_empty() => {
                EnvFilter::try_new(filter).context("MLS_LOG is not a filter: write it as in MLS_LOG=debug")?
            }
            (0, _) => return Ok(()),
            (1, _) => EnvFilter::new("debug"),
            _ => EnvFilter::new("trace"),
        };
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr).log_internal_errors(false).init();
        Ok(())
    }
}

/// The tree that holds the current directory.
pub fn current_tree() -> Result<Tree> {
    tree_around(&std::env::current_dir().context("cannot find the current directory")?)
}

/// The tree that holds `directory`.
pub fn tree_around(directory: &Path) -> Result<Tree> {
    ensure!(
        !super::why::is_in_session(),
        "this is the officer's command, and no session can use it: leave the session"
    );
    Tree::find(directory)?
        .map(Tree::with_names)
        .transpose()?
        .with_context(|| format!("{} is in no tree: go into one, or make one with `mls init`", Text::of(directory)))
}

/// The site tree that a user who has come through sudo names, or else the one that holds the current directory.
pub fn site_through_sudo(root: Option<&Path>) -> Result<Tree> {
    if let Some(root) = root {
        return Tree::find_site(root);
    }
    let here = std::env::current_dir().context("cannot find the current directory: go to another")?;
    let root = here.ancestors().find(|directory| directory.join(crate::tree::STATE).symlink_metadata().is_ok());
    Tree::find_site(root.unwrap_or(&here))
}

/// Checks the argument of `--reason`.
pub fn reason(typed: &str) -> Result<Text> {
    const LONGEST: usize = 4096;
    ensure!(!typed.trim().is_empty() && typed.len() <= LONGEST, "say why, in at most {LONGEST} bytes");
    Ok(Text::new(typed))
}

/// An account's name, or its number if it has none.
pub fn user_name(uid: u32) -> Text {
    Text::new(User::from_uid(Uid::from_raw(uid)).ok().flatten().map_or_else(|| uid.to_string(), |user| user.name))
}

/// The id of the account that a name or a number stands for.
pub fn user_id(typed: &str) -> Result<u32> {
    let known = User::from_name(typed).ok().flatten().map(|user| user.uid.as_raw());
    known.or(typed.parse().ok()).with_context(|| format!("there is no user {}: give a name or an id", Text::new(typed)))
}

/// Who became root through sudo, if anyone did.
pub fn sudo_user() -> Option<u32> {
    let uid = std::env::var("SUDO_UID").ok()?.parse().ok()?;
    (uid != 0 && Uid::effective().is_root()).then_some(uid)
}

/// The officer's name for the journal: the person behind sudo, or else the account.
pub fn officer() -> Text {
    user_name(sudo_user().unwrap_or_else(|| Uid::current().as_raw()))
}
