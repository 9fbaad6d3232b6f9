//! `mls login`: sshd's `ForceCommand`. It runs as the user and decides nothing: it only gathers a
//! label and a command for `sudo mls-run`, which checks them as it would anyone's.

use std::ffi::OsString;
use std::io::{BufRead, IsTerminal, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::run::account_shell;
use crate::text::Text;

/// Where Debian, Fedora, Arch and SUSE keep the program that stands in for `internal-sftp`.
const SFTP_SERVERS: [&str; 4] = [
    "/usr/lib/openssh/sftp-server",
    "/usr/libexec/openssh/sftp-server",
    "/usr/lib/ssh/sftp-server",
    "/usr/libexec/ssh/sftp-server",
];
const LONGEST_ANSWER: u64 = 8192;
const NO_SUDO: &str = "cannot run sudo: install it, with the rule that lets users run mls-run";

const EXAMPLES: &str = "\
Examples:
  ForceCommand /usr/bin/mls login --tree /srv/mls    in sshd_config, with AcceptEnv MLS_LABEL
  ssh SERVER                                         asks for a label
  sftp -o SetEnv=MLS_LABEL=secret SERVER             names one";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct LoginArguments {
    /// The root of the site tree
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    tree: PathBuf,
    /// The label for a client that names none in MLS_LABEL
    #[arg(long, value_name = "LABEL", default_value = "0")]
    default: String,
}

impl LoginArguments {
    /// Returns only if it fails.
    pub fn run(self) -> Result<()> {
        let remote = std::env::var_os("SSH_ORIGINAL_COMMAND").filter(|command| !command.is_empty());
        let tree = self.tree.canonicalize().with_context(|| format!("cannot find {}", Text::of(&self.tree)))?;
        // Joined to its option, a label cannot pass for another option.
        let option = |name: &str, value: OsString| OsString::from_iter([name.into(), value]);
        let program = std::env::current_exe()?.with_file_name("mls-run");
        let mls_run = || {
            let mut sudo = Command::new("sudo");
            sudo.args(["-n", "--"]).arg(&program).arg(option("--tree=", tree.clone().into()));
            sudo
        };
        let label = match std::env::var_os("MLS_LABEL").filter(|label| !label.is_empty()) {
            Some(label) => label,
            None if remote.is_none() && std::io::stdin().is_terminal() => ask(mls_run(), self.default)?.into(),
            None => self.default.into(),
        };
        let mut sudo = mls_run();
        sudo.arg(option("--level=", label));
        if let Some(remote) = remote {
            sudo.arg("--").args(command_for(remote)?);
        }
        Err(sudo.exec()).context(NO_SUDO)
    }
}

/// Lists the user's labels, which only root can read, and asks for one.
fn ask(mut mls_run: Command, default: String) -> Result<String> {
    let listed = mls_run.arg("--labels").output().context(NO_SUDO)?;
    ensure!(listed.status.success(), "{}", Text::new(listed.stderr.trim_ascii()));
    writeln!(std::io::stderr(), "You may choose:")?;
    listed.stdout.lines().try_for_each(|line| writeln!(std::io::stderr(), "  {}", line?))?;
    write!(std::io::stderr(), "Label [{default}]: ")?;
    let mut answer = String::new();
    let read = std::io::stdin().lock().take(LONGEST_ANSWER).read_line(&mut answer).context("cannot read the label")?;
    ensure!(read > 0, "no label was given");
    Ok(if answer.trim().is_empty() { default } else { answer.trim().to_owned() })
}

/// What sshd itself would have run.
fn command_for(remote: OsString) -> Result<Vec<OsString>> {
    let mut words = remote.to_str().unwrap_or_default().split_whitespace();
    if words.next() != Some("internal-sftp") {
        return Ok(vec![account_shell(rustix::process::getuid().as_raw()), "-c".into(), remote]);
    }
    let server = SFTP_SERVERS.into_iter().find(|path| Path::new(path).exists());
    let server = server.context("internal-sftp cannot run in a session: install OpenSSH's sftp-server")?;
    Ok([server].into_iter().chain(words).map(OsString::from).collect())
}
