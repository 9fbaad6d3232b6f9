//! Who is asking, and so whose session it is and what environment it gets.

use std::ffi::{CString, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::unistd::{self, Gid, Uid, User};

use crate::cli::output;
use crate::supervisor::Account;
use crate::tree::Tree;

pub type Environment = Vec<(OsString, OsString)>;

const STANDARD_PATH: [&str; 3] = ["/usr/local/bin", "/usr/bin", "/bin"];
/// Variables whose names start so describe the caller's account, and would mislead another's programs.
const OF_THE_CALLER: [&str; 6] = ["SUDO_", "XDG_", "SSH_AUTH_SOCK", "DBUS_SESSION_", "MAIL", "OLDPWD"];

pub struct Caller {
    /// The user who became root through sudo for this. Their word is not root's.
    through_sudo: Option<u32>,
}

impl Caller {
    pub fn identify() -> Result<Caller> {
        ensure!(
            Uid::current() == Uid::effective() && Gid::current() == Gid::effective(),
            "mls-run must not be setuid or setgid: remove that bit, and use sudo for a site tree"
        );
        Ok(Caller { through_sudo: output::sudo_user() })
    }

    pub fn is_through_sudo(&self) -> bool {
        self.through_sudo.is_some()
    }

    /// The account and environment of a session in `tree`. `user` is what `--user` said.
    pub fn session_for(&self, tree: &Tree, user: Option<&str>) -> Result<(Account, Environment)> {
        let own = self.through_sudo.unwrap_or_else(|| Uid::current().as_raw());
        let uid = user.map_or(Ok(own), output::user_id)?;
        if uid != own {
            ensure!(!self.is_through_sudo(), "through sudo a session is always your own: leave out --user");
            ensure!(
                tree.site_group.is_some(),
                "--user is for root in a site tree, and this is a personal one: leave it out"
            );
        }
        if self.is_through_sudo() || uid != own {
            return self.listed_account(uid);
        }
        Ok((own_account()?, std::env::vars_os().collect()))
    }

    /// An account as the database has it.
    fn listed_account(&self, uid: u32) -> Result<(Account, Environment)> {
        let user = User::from_uid(Uid::from_raw(uid)).context("cannot read the account database")?;
        let user = user.with_context(|| format!("there is no account with the id {uid}: make it first"))?;
        let groups = unistd::getgrouplist(&CString::new(user.name.as_str())?, user.gid)
            .with_context(|| format!("cannot find the groups of {}", user.name))?;
        let path = std::env::var_os("PATH").filter(|_| !self.is_through_sudo()).unwrap_or_else(standard_path);
        let (name, shell) = (OsString::from(user.name), user.shell.into_os_string());
        let given = [("PATH", path), ("USER", name.clone()), ("LOGNAME", name.clone()), ("SHELL", shell)];
        let mut environment: Environment = std::env::vars_os()
            .filter(|(name, _)| !OF_THE_CALLER.iter().any(|start| name.as_bytes().starts_with(start.as_bytes())))
            .filter(|(name, _)| !given.iter().any(|(replaced, _)| name == replaced))
            .collect();
        environment.extend(given.map(|(name, value)| (name.into(), value)));
        let groups = groups.into_iter().map(Gid::as_raw).collect();
        let home = Some(user.dir).filter(|home| home.is_absolute());
        Ok((Account { uid, gid: user.gid.as_raw(), groups, name, home }, environment))
    }
}

/// This process's own account. The database can be slow, so it is asked only what the environment does not say.
fn own_account() -> Result<Account> {
    let uid = Uid::current().as_raw();
    let name = ["USER", "LOGNAME"].into_iter().filter_map(std::env::var_os).find(|name| !name.is_empty());
    Ok(Account {
        uid,
        gid: Gid::current().as_raw(),
        groups: unistd::getgroups().context("cannot find your groups")?.into_iter().map(Gid::as_raw).collect(),
        name: name.unwrap_or_else(|| output::user_name(uid).as_path().into()),
        home: own_home(),
    })
}

pub fn own_home() -> Option<PathBuf> {
    std::env::home_dir().filter(|home| home.is_absolute())
}

/// The usual directories, and ours, so that `mls why` is found wherever we are installed.
fn standard_path() -> OsString {
    let program = std::env::current_exe().unwrap_or_default();
    let usual = STANDARD_PATH.map(Path::new);
    let ours = program.parent().filter(|directory| !usual.contains(directory));
    std::env::join_paths(ours.into_iter().chain(usual)).unwrap_or_else(|_| STANDARD_PATH.join(":").into())
}
