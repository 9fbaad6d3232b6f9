//! Finding a tree, and opening it once its state can be trusted.

use std::io::ErrorKind;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Component, Path};

use anyhow::{Context, Result, anyhow, bail, ensure};
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};

use super::names::log::NAMES;
use super::place::anchors::Anchors;
use super::xattrs::{BROKEN, XattrStore};
use super::{DIRECTORY, FORMAT, POLICY, STATE, Tree, open_state_directory, open_state_file, read_state_file, site};
use crate::policy::{LARGEST_FILE, Policy};
use crate::sys::stat::Stat;
use crate::sys::{Errno, xattr};
use crate::text::Text;

/// The version of the layout of `.mls/`.
const VERSION: u32 = 1;
const GITIGNORE: &str = ".gitignore";

/// What the file `format` holds in a tree of either kind.
pub(super) fn format_line(is_site: bool) -> String {
    format!("{VERSION} {}\n", if is_site { "site" } else { "personal" })
}

/// The root of the nearest tree at or above `start`, which is absolute and without links.
pub(super) fn nearest_root(start: &Path) -> Result<Option<&Path>> {
    for directory in start.ancestors() {
        match directory.join(STATE).symlink_metadata() {
            Ok(_) => return Ok(Some(directory)),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
            Err(error) => return Err(cannot_search(directory, error)),
        }
    }
    Ok(None)
}

fn cannot_search(path: &Path, error: std::io::Error) -> anyhow::Error {
    match path
        .ancestors()
        .find(|directory| error.kind() == ErrorKind::PermissionDenied && site::looks_closed(directory))
    {
        Some(root) => anyhow!(
            "{0} is a site tree, which only a session can enter: start one with `sudo mls-run --tree {0} --level LABEL`",
            Text::of(root)
        ),
        None => anyhow!(error).context(format!("cannot look for a tree in {}", Text::of(path))),
    }
}

impl Tree {
    /// The nearest tree at or above `start`.
    pub fn find(start: &Path) -> Result<Option<Tree>> {
        let start = start.canonicalize().map_err(|error| cannot_search(start, error))?;
        nearest_root(&start)?.map(Tree::open).transpose()
    }

    /// The site tree whose root is `path`, where the path comes from a user through sudo. Every other
    /// path gives one and the same error and is not modified, so that the user cannot use root's
    /// access to probe directories that are closed to them.
    pub fn find_site(path: &Path) -> Result<Tree> {
        let real = std::path::absolute(path).ok().filter(|path| {
            !path.components().any(|part| part == Component::ParentDir)
                && path.canonicalize().is_ok_and(|real| real == *path)
        });
        let found = real.and_then(|path| {
            let (root, state) = open_state(&path).ok()?;
            site::group_of(state.as_fd()).ok()??;
            Some((path.components().collect::<std::path::PathBuf>(), root, state))
        });
        let (path, root, state) = found.with_context(|| {
            format!(
                "{} is not the root of a site tree, and sudo starts sessions in no other: \
                 give --tree the real path of one, or use a personal tree without sudo",
                Text::of(path)
            )
        })?;
        Tree::load(&path, root, state)
    }

    /// The tree whose root is `path`, which is absolute and without links.
    pub(super) fn open(path: &Path) -> Result<Tree> {
        let (root, state) = open_state(path)?;
        Tree::load(path, root, state)
    }

    fn load(path: &Path, root: OwnedFd, state: OwnedFd) -> Result<Tree> {
        let shown = |name: &str| Text::of(path.join(STATE).join(name));
        let site_group = site::group_of(state.as_fd())?;
        check_format(path, &state, site_group.is_some())?;
        let store = match site_group {
            Some(group) => site::check(path, root.as_fd(), state.as_fd(), group).map(|()| XattrStore::site())?,
            None => XattrStore::personal(
                open_state_directory(&state, "marks").with_context(|| format!("cannot open {}", shown("marks")))?,
            ),
        };
        ensure!(
            !matches!(xattr::get(root.as_fd(), store.label_xattr()), Err(Errno::NODATA | Errno::NOTSUP)),
            "the tree {} has lost its labels, as in a copy without extended attributes: copy it again with \
             `cp -a`, `rsync -aX` or `tar --xattrs`, or run `mls init` there to take all that is unlabelled as 0",
            Text::of(path)
        );
        let policy = read_state_file(&state, POLICY, LARGEST_FILE).map_err(|error| {
            anyhow!(
                "cannot read {}: {error}: restore it as a plain file, or remove it and run `mls init`",
                shown(POLICY)
            )
        })?;
        let policy = Policy::parse(&policy).with_context(|| shown(POLICY))?;
        let lock = open_state_file(&state, "lock", OFlags::RDWR | OFlags::CREATE);
        let lock = Mutex::new(lock.with_context(|| format!("cannot open {}", shown("lock")))?);
        // A full disk must not keep the officer out of the tree. The next command tries again.
        if let Err(error) = hide_from_git(&state) {
            tracing::warn!("cannot write {}: {error}", shown(GITIGNORE));
        }
        let mut anchors = Anchors::default();
        anchors.names.catch_up(state.as_fd()).map_err(|error| match error {
            BROKEN => anyhow!(
                "{} is damaged at line {}, or is of a newer release: mend that line, or remove the file \
                 to have it made again from the labels that files have now",
                shown(NAMES),
                anchors.names.lines + 1
            ),
            error => anyhow!("cannot read {}: {error}", shown(NAMES)),
        })?;
        let anchors = Mutex::new(anchors);
        tracing::debug!(path = %Text::of(path), ?site_group, "opened the tree");
        let mut tree = Tree {
            path: path.to_owned(),
            root,
            policy,
            store,
            site_group,
            state,
            lock,
            anchors,
            is_policy_journalled: false,
            added: Vec::new(),
        };
        tree.load_added()?;
        // The commands that inspect or repair a journal must work when it cannot be written. Any other command tries
        // again in `Tree::journal`, and stops there, so nothing is done under a policy that is not on record.
        tree.is_policy_journalled = tree.journal_policy_change().is_ok();
        Ok(tree)
    }
}

/// Makes Git ignore all of `.mls`, so that `git add -A` stages no home and `git clean -fd` removes no journal.
fn hide_from_git(state: &OwnedFd) -> std::io::Result<()> {
    match Stat::entry(state.as_fd(), GITIGNORE.as_bytes()) {
        Err(Errno::NOENT) => super::replace_state_file(state, GITIGNORE, b"*\n"),
        found => Ok(found.map(drop)?),
    }
}

/// Opens a tree's root and its `.mls`. That must be a directory and no symbolic link, and the caller
/// must own it or be root: otherwise another user could plant a tree, with their policy, in `/tmp`.
pub(super) fn open_state(path: &Path) -> Result<(OwnedFd, OwnedFd)> {
    let shown = || Text::of(path.join(STATE));
    let root = rustix::fs::open(path, DIRECTORY, Mode::empty()).map_err(|error| cannot_search(path, error.into()))?;
    let user = rustix::process::geteuid();
    let check = |stat: Stat| {
        ensure!(stat.is_directory(), "{} is not a real directory, so it is no tree's state: move it away", shown());
        ensure!(
            user.is_root() || stat.uid() == user.as_raw(),
            "{} belongs to user {}, so the tree is not yours: work elsewhere, or make your own with `mls init DIR`",
            shown(),
            stat.uid()
        );
        Ok(())
    };
    match rustix::fs::openat(&root, STATE, DIRECTORY, Mode::empty()) {
        Ok(state) => check(Stat::of(&state)?).map(|()| (root, state)),
        Err(error) => {
            Stat::entry(root.as_fd(), STATE.as_bytes()).map_or(Ok(()), check)?;
            Err(error).with_context(|| format!("cannot open {}", shown()))
        }
    }
}

/// Checks `.mls/format`. `is_site` comes from a `trusted.*` xattr, which a restore can drop. The file
/// states the kind too, so that such a site tree is not opened as a personal one without its labels.
pub(super) fn check_format(path: &Path, state: &OwnedFd, is_site: bool) -> Result<()> {
    let shown = || Text::of(path.join(STATE).join(FORMAT));
    let line = read_state_file(state, FORMAT, 64).map_err(|error| {
        anyhow!("cannot read {}: {error}: restore {STATE} from a backup, or if it is empty run `mls init`", shown())
    })?;
    let line = String::from_utf8_lossy(&line);
    if line == format_line(is_site) {
        return Ok(());
    }
    ensure!(
        line != format_line(true),
        "{} was a site tree, but its trusted.* attributes are gone or cannot be read: \
         restore it as root with `tar --xattrs-include='*'` or `rsync -aX`",
        Text::of(path)
    );
    match line.split_whitespace().next().and_then(|word| word.parse::<u32>().ok()) {
        Some(newer) if newer > VERSION => {
            bail!("{} states format {newer}, and this release reads {VERSION}: upgrade", shown())
        }
        _ => bail!("{} is damaged: restore it from a backup", shown()),
    }
}
