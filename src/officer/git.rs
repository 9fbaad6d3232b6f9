//! What the officer's commands need to know of Git: what a repository tracks, and what it would run.

pub mod index;

use std::ffi::OsStr;
use std::io::{ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustc_hash::FxHashSet;

use crate::text::Text;

const LARGEST_INDEX: u64 = 256 << 20;
const LARGEST_HOOK: u64 = 64 << 10;
const SCRIPT_EXTENSIONS: [&str; 10] = ["sh", "bash", "py", "js", "cjs", "mjs", "ts", "rb", "pl", "php"];

/// The start of a regular file. A session may have put a FIFO there, which must not hold the officer up.
fn read_start(path: &Path, limit: u64) -> Option<Vec<u8>> {
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    let file = path.is_file().then(|| std::fs::File::options().read(true).custom_flags(flags).open(path))?.ok()?;
    let mut bytes = Vec::new();
    file.take(limit).read_to_end(&mut bytes).ok().map(|_| bytes)
}

/// A work tree. All that is asked of it goes into advice, so what cannot be read is left out.
pub struct Repository {
    pub top: PathBuf,
    /// Its `.git`, or the directory that this names.
    pub directory: PathBuf,
}

impl Repository {
    pub fn at(top: &Path) -> Option<Repository> {
        let link = read_start(&top.join(".git"), libc::PATH_MAX as u64);
        let named = link.as_ref().and_then(|text| text.strip_prefix(b"gitdir: ")).map(<[u8]>::trim_ascii_end);
        let directory = top.join(OsStr::from_bytes(named.unwrap_or(b".git"))).canonicalize().ok()?;
        directory.join("HEAD").exists().then(|| Repository { top: top.to_owned(), directory })
    }

    /// The paths in its index, relative to its top. A split index keeps most of them in a second file.
    pub fn tracked(&self) -> FxHashSet<Vec<u8>> {
        let names = self.directory.read_dir().into_iter().flatten().flatten().map(|entry| entry.file_name());
        let indexes = names.filter(|name| name == "index" || name.as_bytes().starts_with(b"sharedindex."));
        indexes
            .filter_map(|name| index::paths(&read_start(&self.directory.join(name), LARGEST_INDEX)?))
            .flatten()
            .collect()
    }

    /// What Git would run or obey here beyond its own directory, and the hooks that are in use.
    pub fn programs(&self) -> Result<GitPrograms> {
        let mut found = GitPrograms::default();
        let mut hooks = self.directory.join("hooks");
        for ConfigEntry { file, key, value } in self.configuration()? {
            let path = Path::new(OsStr::from_bytes(&value));
            let in_home = path.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest)));
            let path = in_home.as_deref().unwrap_or(path);
            if key == b"core.hookspath" {
                hooks = self.top.join(path);
                found.paths.push(hooks.clone());
            } else if key.starts_with(b"include") && key.ends_with(b".path") {
                found.paths.push(file.with_file_name("").join(path));
            } else if key == b"core.fsmonitor" && value.contains(&b'/') && !value.contains(&b' ') {
                found.paths.push(self.top.join(path));
            }
            found.paths.extend(self.scripts_named_in(&value));
        }
        for hook in hooks.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()) {
            if is_executable(&hook) && hook.extension().is_none() {
                found.paths.extend(self.scripts_named_in(&read_start(&hook, LARGEST_HOOK).unwrap_or_default()));
                found.hooks.push(hook);
            }
        }
        found.paths = found.paths.iter().map(|path| without_dots(path)).collect();
        Ok(found)
    }

    /// The programs in the work tree whose paths are words of a command.
    fn scripts_named_in(&self, text: &[u8]) -> Vec<PathBuf> {
        let words = text.split(|byte| byte.is_ascii_whitespace() || b"\"'`;&|()<>!=}".contains(byte));
        // A leading slash may follow a variable, as in "$top"/lint.sh.
        let paths = words.flat_map(|word| [word, word.strip_prefix(b"/").unwrap_or(word)]);
        let is_script = |path: &PathBuf| {
            is_executable(path)
                || path.is_file() && path.extension().is_some_and(|it| SCRIPT_EXTENSIONS.iter().any(|one| it == *one))
        };
        paths.map(|word| self.top.join(OsStr::from_bytes(word))).filter(is_script).collect()
    }

    /// Every setting, from all of Git's files. `git config` runs no hook, filter or monitor.
    fn configuration(&self) -> Result<Vec<ConfigEntry>> {
        let mut git = Command::new("git");
        git.args(["--no-pager", "config", "--list", "--show-origin", "-z"]).current_dir(&self.top).stdin(Stdio::null());
        let output = match git.env_remove("GIT_DIR").env_remove("GIT_WORK_TREE").output() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            output => output.context("cannot run git")?,
        };
        ensure!(output.status.success(), "git says: {}", Text::new(output.stderr.trim_ascii()));
        let fields: Vec<_> = output.stdout.split(|&byte| byte == 0).collect();
        let entry = |[origin, setting]: &[&[u8]; 2]| {
            let (key, value) = setting.split_at(memchr::memchr(b'\n', setting)?);
            let file = self.top.join(OsStr::from_bytes(origin.strip_prefix(b"file:").unwrap_or_default()));
            Some(ConfigEntry { file, key: key.to_vec(), value: value[1..].to_vec() })
        };
        Ok(fields.as_chunks().0.iter().filter_map(entry).collect())
    }
}

struct ConfigEntry {
    file: PathBuf,
    key: Vec<u8>,
    value: Vec<u8>,
}

#[derive(Default)]
pub struct GitPrograms {
    /// Absolute. They need not exist.
    pub paths: Vec<PathBuf>,
    pub hooks: Vec<PathBuf>,
}

fn is_executable(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.is_file() && found.permissions().mode() & 0o111 != 0)
}

fn without_dots(path: &Path) -> PathBuf {
    path.components().fold(PathBuf::new(), |done, part| match part {
        Component::ParentDir => done.canonicalize().unwrap_or(done).with_file_name(""),
        _ => done.join(part),
    })
}
