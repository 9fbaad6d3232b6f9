//! What the rules allow at a path of which no refusal is on record.

use std::path::Path;

use anyhow::{Context, Result};
use rustix::io::Errno;

use super::record::RefusalLog;
use crate::label::Label;
use crate::text::Text;
use crate::tree::{HOME_IN_SESSION, SCRATCH, STATE, is_reserved};

/// An object's own label, read as any program would, so that it works inside a session too.
fn label_xattr(path: &Path) -> Result<Option<Vec<u8>>, Errno> {
    for name in ["trusted.mls.label", "user.mls.label"] {
        let mut value = Vec::with_capacity(8192);
        match rustix::fs::getxattr(path, name, rustix::buffer::spare_capacity(&mut value)) {
            Ok(_) => return Ok(Some(value)),
            // A session may be refused the name that its tree does not use.
            Err(_) if name.starts_with("trusted") => {}
            Err(Errno::NODATA | Errno::NOTSUP) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(None)
}

pub fn of(typed: &Path, record: &RefusalLog) -> Result<String> {
    let RefusalLog { session, policy, root, .. } = record;
    let found = typed.canonicalize().and_then(|path| {
        let stated = path.ancestors().find_map(|path| label_xattr(path).transpose()).transpose()?;
        Ok((path, stated))
    });
    let (path, stated) = match found {
        Err(error) if session.is_some() && error.kind() == std::io::ErrorKind::PermissionDenied => {
            return Ok("It is closed to this session, which can neither read nor change it.".into());
        }
        found => found.with_context(|| format!("cannot look at {}", Text::of(typed)))?,
    };
    if path.iter().any(|name| is_reserved(name.as_encoded_bytes())) {
        return Ok(format!("It is a part of {STATE}, which no session can reach."));
    }
    let Some(stated) = stated else {
        return Ok("It has no label. Every session may read the system, and none may change it.".into());
    };
    let Some(label) = String::from_utf8_lossy(&stated).trim().parse::<Label>().ok() else {
        return Ok("Its label does not parse, so it is closed to every session: set one with `mls label`.".into());
    };
    let mut own = SCRATCH.into_iter().chain([HOME_IN_SESSION]);
    let is_writable = path.starts_with(root) || session.is_some() && own.any(|own| path.starts_with(own));
    let allowed = match session {
        Some(session) if is_writable && *session == label => "This session may read and change it".into(),
        Some(session) => format!("This session, at {}, may read it but not change it", policy.describe(session)),
        None if is_writable => {
            format!("Sessions that dominate {label} may read it, and those at {label} may change it")
        }
        None => "It is outside this tree, whose sessions cannot change it".into(),
    };
    Ok(format!("It is at {}. {allowed}. Unix permissions and seals apply as well.", policy.describe(&label)))
}
