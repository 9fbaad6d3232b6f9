//! The one function that gives an object's label. The supervisor, the officer's commands and
//! `mls init` all call it, a directory at a time, so they cannot disagree.

use super::xattrs::Xattrs;
use crate::label::Label;
use crate::policy::Sharing;

/// The label and sharing that apply to an object, whether they are its own or inherited.
#[derive(Clone, Debug)]
pub struct ObjectLabel {
    /// `None` if there is neither an xattr nor a label to inherit.
    pub label: Option<Label>,
    pub sharing: Sharing,
}

impl ObjectLabel {
    /// The label of an entry of the directory that `self` describes, given its name and its own xattrs.
    /// The name is `None` for an object that was reached by an fd or by `..`.
    ///
    /// If the xattrs cannot be read, the caller must close the object: it may have a higher label.
    pub fn of_entry(&self, _name: Option<&[u8]>, own: &Xattrs) -> ObjectLabel {
        ObjectLabel {
            label: own.label.as_ref().or(self.label.as_ref()).cloned(),
            sharing: own.sharing.unwrap_or(self.sharing),
        }
    }
}
