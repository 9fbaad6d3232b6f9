//! The variables that the policy's `[environment]` labels.
//!
//! A session that does not dominate one starts without it. In one that does, no flow shows where the value goes,
//! since a process has its environment from the start. So each finished file is searched for the value.

use std::ffi::OsString;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;

use memchr::memmem;

use super::graph::{Edge, TaintGraph, VertexId, VertexKind};
use crate::label::Label;
use crate::policy::VariableRules;
use crate::provenance::{Event, Inode, ObjectKey, ObjectRef, SourceKind};
use crate::sys;
use crate::text::Text;

/// A shorter value, such as `1` or `yes`, is no secret, and would be found in most files.
const SHORTEST_VALUE: usize = 4;
const BLOCK: usize = 128 << 10;

pub struct LabelledVariable {
    name: Text,
    value: Vec<u8>,
    label: Label,
}

#[derive(Default)]
pub struct LabelledVariables {
    given: Vec<LabelledVariable>,
    withheld: Vec<LabelledVariable>,
}

impl LabelledVariables {
    /// Takes out of `environment` what a session at `session` must not have.
    pub fn withhold(environment: &mut Vec<(OsString, OsString)>, rules: &VariableRules, session: &Label) -> Self {
        let mut variables = LabelledVariables::default();
        environment.retain(|(name, value)| {
            let Some(label) = rules.label_of(name.as_bytes()).filter(|label| !label.is_lowest()) else { return true };
            let is_given = session.dominates(&label);
            let list = if is_given { &mut variables.given } else { &mut variables.withheld };
            list.push(LabelledVariable { name: Text::of(name), value: value.as_bytes().to_vec(), label });
            is_given
        });
        variables.given.retain(|variable| variable.value.len() >= SHORTEST_VALUE);
        variables
    }

    pub fn withheld(&self) -> impl Iterator<Item = &Text> {
        self.withheld.iter().map(|variable| &variable.name)
    }

    /// An argument for the journal, with `$NAME` in place of each labelled value.
    pub fn redact(&self, argument: Text) -> Text {
        self.withheld.iter().fold(self.redact_given(argument), |text, variable| variable.redact(text))
    }

    /// As [`LabelledVariables::redact`], for what a program has chosen. The record must not confirm its guess at a
    /// value that is withheld.
    pub fn redact_given(&self, argument: Text) -> Text {
        self.given.iter().fold(argument, |text, variable| variable.redact(text))
    }

    /// The variables whose values are among a file's bytes.
    pub fn found_in(&self, reader: BorrowedFd<'_>, size: u64) -> sys::Result<Vec<&LabelledVariable>> {
        let Some(longest) = self.given.iter().map(|variable| variable.value.len()).max() else { return Ok(Vec::new()) };
        let (mut missing, mut found): (Vec<_>, Vec<_>) = (self.given.iter().collect(), Vec::new());
        let (mut block, mut offset) = (vec![0; (size as usize).min(BLOCK) + longest], 0);
        loop {
            let length = rustix::io::retry_on_intr(|| rustix::io::pread(reader, &mut block[..], offset))?;
            found.extend(missing.extract_if(.., |it| memmem::find(&block[..length], &it.value).is_some()));
            if offset + length as u64 >= size {
                return Ok(found);
            }
            // The blocks overlap, so that a value is found across their border.
            offset += length.checked_sub(longest).filter(|&step| step > 0).ok_or(sys::Errno::IO)? as u64;
        }
    }
}

impl LabelledVariable {
    fn redact(&self, text: Text) -> Text {
        let (mut out, mut start) = (Vec::new(), 0);
        for found in memmem::find_iter(text.bytes(), &self.value).filter(|_| self.value.len() >= SHORTEST_VALUE) {
            out.extend([&text.bytes()[start..found], b"$", self.name.bytes()].concat());
            start = found + self.value.len();
        }
        if start == 0 { text } else { Text::new([&out, &text.bytes()[start..]].concat()) }
    }

    /// Records that a file holds this value: a Public source at the variable's label, named `$NAME`.
    pub fn flow_into(&self, graph: &mut TaintGraph, file: VertexId) -> bool {
        let path = Text::new([b"$", self.name.bytes()].concat());
        let hash = blake3::hash(path.bytes());
        let key = ObjectKey::Inode(Inode(hash.as_bytes().first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))));
        let node = graph.add(VertexKind::Indirect);
        let (object, label) = (ObjectRef { path, key }, self.label.clone());
        graph.record(Event::Source { node, object, label, reading: SourceKind::Label });
        let flowed = graph.flow(&[Edge::all(node, file)]);
        graph.remove(node);
        flowed.is_ok()
    }
}
