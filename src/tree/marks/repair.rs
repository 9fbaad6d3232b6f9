//! Marks that do not parse: what can be saved of them, and removing the rest.

use super::{BROKEN, FIELDS, Marks, Spot, Store};
use crate::sys::privilege::overriding;
use crate::sys::{self, Errno, attribute};

impl Store {
    /// The names of the marks that do not parse.
    pub fn broken_marks(&self, spot: Spot<'_>) -> sys::Result<Vec<&'static str>> {
        if self.sidecar_for(spot.stat).is_some() {
            return Ok(if self.read(spot) == Err(BROKEN) { vec!["label"] } else { Vec::new() });
        }
        let mut broken = Vec::new();
        for (field, name) in FIELDS.into_iter().zip(&self.names) {
            match self.entitled(|| overriding(|| attribute::get(spot.fd, name))) {
                Err(Errno::NODATA) => {}
                value => broken.extend(Marks::default().take(field, &value?).is_none().then_some(field)),
            }
        }
        Ok(broken)
    }

    /// Gives the object the label in `labelled`, and then removes each other mark that does not parse.
    pub fn repair(&self, spot: Spot<'_>, labelled: &Marks) -> sys::Result<()> {
        self.write(spot, &Marks::default(), labelled)?;
        let broken = self.broken_marks(spot)?;
        let mut names = FIELDS.into_iter().zip(&self.names).filter(|(field, _)| broken.contains(field));
        names.try_for_each(|(_, name)| self.with_write_permission(spot, || attribute::remove(spot.fd, name)))
    }
}
