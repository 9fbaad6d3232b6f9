//! Recognises the symbolic links that lead from the per-label home to the user's real one.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD};

use super::{Object, Zone};
use crate::sys::file;
use crate::sys::stat::Stat;

pub struct Home {
    /// The real home's path, with a slash at its end.
    pub real: Option<Vec<u8>>,
}

impl Home {
    pub fn new(real: Option<&Path>) -> Home {
        Home {
            real: real.filter(|path| path.parent().is_some()).map(|path| [path.as_os_str().as_bytes(), b"/"].concat()),
        }
    }

    /// Whether a link with this target is a borrowed one.
    pub fn lends(&self, link: &Object, target: &[u8]) -> bool {
        link.zone() == Zone::Home
            && link.xattrs.origin.is_none()
            && self.real.as_ref().is_some_and(|real| target.starts_with(real))
    }

    /// Whether it is a borrowed link to a file. Such a link passes for the file, because programs
    /// that follow links by themselves, as git does, would otherwise try to write beside the real one.
    pub fn lends_file(&self, link: &Object) -> bool {
        let is_file = |target: Vec<u8>| {
            self.lends(link, &target) && Stat::at(CWD, target, AtFlags::empty()).is_ok_and(|it| it.is_file())
        };
        link.zone() == Zone::Home && file::read_link(link).is_ok_and(is_file)
    }
}
