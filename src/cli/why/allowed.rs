//! What the rules allow at a path of which no refusal is on record.

use std::path::Path;

use anyhow::{Context, Result};

use super::record::RefusalLog;
use crate::cli::origin;
use crate::text::Text;
use crate::tree::{HOME_IN_SESSION, LabelSource, SCRATCH, STATE, is_reserved};

pub fn of(typed: &Path, record: &RefusalLog) -> Result<String> {
    let RefusalLog { session, policy, root, .. } = record;
    let path = match typed.canonicalize() {
        Err(error) if session.is_some() && error.kind() == std::io::ErrorKind::PermissionDenied => {
            return Ok("It is closed to this session, which can neither read nor change it.".into());
        }
        found => found.with_context(|| format!("cannot look at {}", Text::of(typed)))?,
    };
    if path.iter().any(|name| is_reserved(name.as_encoded_bytes())) {
        return Ok(format!("It is a part of {STATE}, which no session can reach."));
    }
    let odi = origin::look_up(root, &path)?;
    let Some((label, source)) = odi.label.clone().zip(origin::describe(&odi)) else {
        return Ok("Its label does not parse, so it is closed to every session: set one with `mls label`.".into());
    };
    let mut own =
        SCRATCH.into_iter().chain([HOME_IN_SESSION]).map(std::path::PathBuf::from).chain(std::env::home_dir());
    let is_writable = path.starts_with(root) || session.is_some() && own.any(|own| path.starts_with(own));
    if !is_writable && label.is_lowest() && odi.label_from == Some(LabelSource::Directory) {
        return Ok(
            "It has no label. Every session may read the system, and none may change it without `--add-dir`.".into()
        );
    }
    // In a session, only the mounts in which it can write are not read-only.
    let is_mounted_writable =
        |_| rustix::fs::statvfs(&path).is_ok_and(|it| !it.f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY));
    let is_writable = is_writable || session.as_ref().is_some_and(is_mounted_writable);
    let allowed = match session {
        _ if odi.readonly => "The policy's `readonly` covers it, so no session may change it".into(),
        Some(session) if is_writable && *session == label => "This session may read and change it".into(),
        Some(session) => format!("This session, at {}, may read it but not change it", policy.describe(session)),
        None if is_writable => {
            format!("Sessions that dominate {label} may read it, and those at {label} may change it")
        }
        None => "It is outside this tree, whose sessions cannot change it without `--add-dir`".into(),
    };
    Ok(format!(
        "It is at {}. {allowed}. Unix permissions and seals apply as well.\nIts label comes from {source}.",
        policy.describe(&label)
    ))
}
