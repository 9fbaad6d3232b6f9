//! The command's environment: the caller's, with the paths corrected that are elsewhere or absent in a session.

use std::ffi::OsString;
use std::path::Path;

use super::mounts::Mounts;
use crate::label::Label;

/// Places that programs write to. If one is in the real home and the session's has another path, it moves there.
const IN_HOME: [&str; 6] =
    ["XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_STATE_HOME", "CARGO_HOME", "HISTFILE"];
/// We set these, or they lead to services outside.
const DROPPED: [&str; 5] = ["HOME", "MLS_LABEL", "XDG_RUNTIME_DIR", "TMUX", "TMUX_TMPDIR"];

/// The command's environment. A `PWD` that is stale or does not resolve is replaced.
pub fn for_session(
    given: Vec<(OsString, OsString)>,
    label: &Label,
    mounts: &Mounts,
    home: Option<&Path>,
) -> Vec<(OsString, OsString)> {
    let kept = given.into_iter().filter(|(name, _)| !DROPPED.iter().any(|dropped| name == dropped));
    let moved = kept.map(|(name, value)| {
        let path = Path::new(&value);
        let in_home =
            home.and_then(|home| path.strip_prefix(home).ok()).filter(|_| IN_HOME.iter().any(|it| name == *it));
        let value = match in_home {
            _ if name == "PWD" && path.canonicalize().ok().as_ref() != Some(&mounts.directory) => {
                mounts.directory.clone().into()
            }
            _ if mounts.added.iter().chain([&mounts.tree]).any(|top| path.starts_with(&top.path)) => value,
            Some(rest) => mounts.home.variable.iter().chain(rest).collect::<std::path::PathBuf>().into(),
            None if name == "TMPDIR" => "/tmp".into(),
            None => value,
        };
        (name, value)
    });
    moved
        .chain([("HOME".into(), mounts.home.variable.clone().into()), ("MLS_LABEL".into(), label.to_string().into())])
        .collect()
}
