//! Finding and removing those of our xattrs that do not parse.

use super::{BROKEN, FIELDS, Location, XattrStore, Xattrs};
use crate::sys::privilege::with_dac_override;
use crate::sys::{self, Errno, xattr};
use crate::tree::TreeLock;

impl XattrStore {
    /// The names of the xattrs that do not parse.
    pub fn broken_xattrs(&self, location: Location<'_>) -> sys::Result<Vec<&'static str>> {
        if self.sidecar_for(location.stat).is_some() {
            return Ok(if self.read(location) == Err(BROKEN) { vec!["label"] } else { Vec::new() });
        }
        let mut broken = Vec::new();
        for (field, name) in FIELDS.into_iter().zip(&self.names) {
            match self.with_capabilities(|| with_dac_override(|| xattr::get(location.fd, name))) {
                Err(Errno::NODATA) => {}
                value => broken.extend(Xattrs::default().parse_field(field, &value?).is_none().then_some(field)),
            }
        }
        Ok(broken)
    }
}

impl TreeLock<'_> {
    /// Gives the object the label in `labelled`, and then removes each other xattr that does not parse.
    pub fn repair_xattrs(&self, location: Location<'_>, labelled: &Xattrs) -> sys::Result<()> {
        let store = &self.tree.store;
        store.write(location, &Xattrs::default(), labelled)?;
        let broken = store.broken_xattrs(location)?;
        let mut names = FIELDS.into_iter().zip(&store.names).filter(|(field, _)| broken.contains(field));
        names.try_for_each(|(_, name)| store.with_write_permission(location, || xattr::remove(location.fd, name)))
    }
}
