//! Runs scripted sessions from `fixtures/cases` against the built commands and the real kernel.
//!
//! A file of cases is Bash. Each function `case_NAME` runs in a fresh tree with a fresh home, with
//! the helpers of `fixtures/prelude.sh`. Root runs each case twice: as itself and as an ordinary user.

// Each test program uses a part of this module.
#![allow(dead_code)]

use std::fs;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use tempfile::TempDir;

/// The account that root uses as an ordinary user: `nobody`.
const ORDINARY: u32 = 65534;

/// Declares a test for each named case of a file in `fixtures/cases`.
#[macro_export]
macro_rules! cases {
    ($file:literal: $($name:ident),* $(,)?) => {
        $crate::cases!($file by $crate::common::run_case => $($name),*);
    };
    ($file:literal by $runner:expr => $($name:ident),* $(,)?) => {
        $(#[test]
        fn $name() {
            $runner($file, stringify!($name));
        })*

        #[test]
        fn every_case_is_a_test() {
            assert_eq!($crate::common::cases_in($file), [$(stringify!($name)),*]);
        }
    };
}

pub fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")
}

/// The directory of the commands under test: this build's, or `$MLS_TEST_PROGRAMS`, to try another release.
pub fn programs() -> PathBuf {
    let built = || Path::new(env!("CARGO_BIN_EXE_mls")).with_file_name("");
    std::env::var_os("MLS_TEST_PROGRAMS").map_or_else(built, PathBuf::from)
}

pub fn cases_in(file: &str) -> Vec<String> {
    let text = fs::read_to_string(fixtures().join("cases").join(file)).unwrap();
    text.lines().filter_map(|line| Some(line.strip_prefix("case_")?.split_once("()")?.0.to_owned())).collect()
}

/// The users to test as. `None` is whoever runs the tests.
pub fn users() -> Vec<Option<u32>> {
    if rustix::process::geteuid().is_root() { vec![None, Some(ORDINARY)] } else { vec![None] }
}

/// Whether a test that needs root can run. If not, it says so, and in CI it fails.
pub fn is_root_for(name: &str) -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        assert!(std::env::var_os("CI").is_none_or(|value| value != "true"), "CI must run the tests as root");
        // Past the harness, which would keep this from a test that passes.
        std::io::stderr().write_all(format!("NOT RUN, since site trees need root: {name}\n").as_bytes()).unwrap();
    }
    is_root
}

pub fn run_case(file: &str, name: &str) {
    for user in users() {
        World::new(user).run(&format!(". \"$FIXTURES/cases/{file}\"; set_up; case_{name}"));
    }
}

/// Temporary directories: `tree`, and beside it `home`. Its `outside` passes for a Git repository, so a session can read it
/// and not change it, as with the system.
pub struct World {
    base: TempDir,
    user: Option<u32>,
}

impl World {
    pub fn new(user: Option<u32>) -> World {
        let base = tempfile::Builder::new().prefix("mls-test-").tempdir_in("/tmp").unwrap();
        fs::set_permissions(base.path(), fs::Permissions::from_mode(0o755)).unwrap();
        for name in ["tree", "home", "home/outside", "home/outside/.git", "home/.bin"] {
            fs::create_dir(base.path().join(name)).unwrap();
            chown(base.path().join(name), user, user).unwrap();
        }
        // Copies, since an ordinary user may not be able to reach the checkout. Made by a process of
        // their own, since a file that this one has open for writing cannot be run.
        let programs = ["mls-run", "odef", "mls"].map(|name| programs().join(name));
        let bin = base.path().join("home/.bin");
        let copy = |arguments: &[&str]| Command::new("cp").args(arguments).args(&programs).arg(&bin).output().unwrap();
        assert!(copy(&["-l"]).status.success() || copy(&[]).status.success());
        assert!(Command::new("cp").arg("-r").arg(fixtures()).arg(&bin).status().unwrap().success());
        World { base, user }
    }

    pub fn tree(&self) -> PathBuf {
        self.base.path().join("tree")
    }

    /// Runs a script in the tree's directory. It stops at its first failure.
    pub fn try_run(&self, script: &str) -> Output {
        let home = self.base.path().join("home");
        let mut command = Command::new("timeout");
        let seconds = std::env::var("MLS_TEST_TIMEOUT").unwrap_or_else(|_| "600".to_owned());
        command.args(["-k", "2", &seconds, "bash", "-c", &format!(". \"$FIXTURES/prelude.sh\"; {script}")]);
        command.current_dir(self.tree()).stdin(Stdio::null()).env_clear();
        command.env("PATH", format!("{}/.bin:/usr/local/bin:/usr/bin:/bin", home.display()));
        command.env("FIXTURES", home.join(".bin/fixtures")).env("OUTSIDE", home.join("outside")).env("HOME", &home);
        command.envs([("SHELL", "/bin/bash"), ("LANG", "C.UTF-8"), ("TERM", "xterm")]);
        command.envs(std::env::vars().filter(|(name, _)| name == "MLS_KERNEL_BASELINE"));
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command.output().unwrap()
    }

    /// As [`World::try_run`], for a script that must succeed. Returns what it printed.
    pub fn run(&self, script: &str) -> String {
        let output = self.try_run(script);
        let (said, complained) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
        assert!(output.status.success(), "as {:?}, {}:\n{script}\n{said}\n{complained}", self.user, output.status);
        said.into_owned()
    }
}

impl Drop for World {
    fn drop(&mut self) {
        // Cases leave directories that not even their owner may empty.
        let _ = Command::new("chmod").args(["-Rf", "u+rwX"]).arg(self.tree()).status();
    }
}
