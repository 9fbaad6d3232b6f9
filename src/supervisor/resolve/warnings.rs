//! What a session says as it ends: which of its files are below their rule, and which it has left in a lower unit.
//!
//! Candidates are noted as they get their names, and looked at again at the end, since most are temporary.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;

use parking_lot::Mutex;
use rustix::fs::Dir;

use super::{Object, Resolver};
use crate::label::Label;
use crate::policy::Subject;
use crate::sys::{self, file};
use crate::text::Text;
use crate::tree::ObjectLabel;

/// How many paths of each kind are noted.
const MAX_NOTED: usize = 10_000;
/// How many warnings are given.
const MAX_SHOWN: usize = 10;

#[derive(Default)]
pub struct ClosingWarnings {
    /// Paths in the session, each with the higher label that was remembered for it, if that is the reason.
    too_low: Mutex<BTreeMap<Vec<u8>, Option<Label>>>,
    /// The lower directories in units, to which the session has added an entry.
    in_units: Mutex<BTreeSet<Vec<u8>>>,
}

impl ClosingWarnings {
    /// Call when the session puts an object at a place where it has `label`.
    pub fn note_named(&self, subject: &Subject, label: &ObjectLabel, path: impl FnOnce() -> Vec<u8>) {
        if label.unmet_rule().is_some() && label.label.as_ref() == Some(&subject.label) {
            self.note_too_low(path(), None);
        }
    }

    pub fn note_too_low(&self, path: Vec<u8>, remembered: Option<Label>) {
        let mut too_low = self.too_low.lock();
        if too_low.len() < MAX_NOTED {
            too_low.insert(path, remembered);
        }
    }
}

impl Resolver {
    fn in_tree<'a>(&self, path: &'a [u8]) -> &'a [u8] {
        let rest = path.strip_prefix(self.tree.path.as_os_str().as_bytes()).and_then(|rest| rest.strip_prefix(b"/"));
        rest.unwrap_or(path)
    }

    /// The outermost unit that a directory is, or lies in.
    fn unit_of<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        let path = self.in_tree(path);
        let mut above = memchr::memchr_iter(b'/', path).chain([path.len()]).map(|end| &path[..end]);
        above.find(|directory| self.tree.policy.units.matches(directory, true))
    }

    /// Call when the session adds an entry to a lower directory.
    pub fn note_added_to_lower(&self, directory: &Object) {
        let (path, mut in_units) = (directory.path(), self.warnings.in_units.lock());
        if in_units.len() < MAX_NOTED && self.unit_of(&path).is_some() {
            in_units.insert(path);
        }
    }

    /// A line for each warning. What can no longer be found needs none.
    pub fn closing_warnings(&self) -> Vec<String> {
        let (find, own) = (|path: &[u8]| self.locate_uncached(self.open_path(path)?), &self.subject.label);
        let mut lines = Vec::new();
        for (path, remembered) in &*self.warnings.too_low.lock() {
            let Ok(object) = find(path) else { continue };
            let (name, label) = (Text::new(self.in_tree(path)), &object.effective);
            let (wanted, why) = match (label.unmet_rule(), remembered) {
                (Some(rule), _) => (rule, "its rule's"),
                (None, Some(remembered)) if label.label.as_ref() == Some(own) => (remembered, "its name's last label,"),
                _ => continue,
            };
            lines.push(format!(
                "{name} is at {own}, below {why} {wanted}: before you put a secret there, run `mls label {} {name}`",
                own.join(wanted)
            ));
        }
        let mut units = BTreeMap::<_, usize>::new();
        for path in &*self.warnings.in_units.lock() {
            let left = find(path).and_then(|directory| self.count_own_entries(&directory)).unwrap_or(0);
            if let Some(unit) = self.unit_of(path).filter(|_| left > 0) {
                *units.entry(Text::new(unit)).or_default() += left;
            }
        }
        let left_out = lines.len().saturating_sub(MAX_SHOWN);
        lines.truncate(MAX_SHOWN);
        lines.extend((left_out > 0).then(|| format!("{left_out} more are too low: `mls doctor` lists them")));
        lines.extend(units.iter().take(MAX_SHOWN).map(|(unit, count)| {
            format!(
                "{unit} is lower than this session, and now has {count} {} at {own} that lower sessions cannot see, \
                 which may break it for them: remove or lower what is new. `mls protect` makes .git strict, which prevents this",
                if *count == 1 { "entry" } else { "entries" }
            )
        }));
        lines
    }

    fn count_own_entries(&self, directory: &Object) -> sys::Result<usize> {
        let is_own = |name: &[u8]| {
            let entry = (name != b"." && name != b"..").then(|| self.entry(directory, name).ok()).flatten();
            entry.is_some_and(|entry| entry.xattrs.label.as_ref() == Some(&self.subject.label))
        };
        let entries = Dir::new(file::open_for_reading(directory.as_fd())?)?;
        entries.map(|entry| Ok(usize::from(is_own(entry?.file_name().to_bytes())))).sum()
    }
}
