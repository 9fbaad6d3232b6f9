//! Whether a file, or the listing of a directory, had reached a process or a version. `odef`'s second look asks.
//!
//! A search for each question would be quadratic. So one pass over the graph answers for 64 origins, a bit for each.

use indexmap::IndexSet;
use memchr::memmem;
use rustc_hash::{FxHashMap, FxHashSet};

use super::graph::{ChainKind, ObjectId, ProvenanceGraph, StateId};

/// What may have reached a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Exposure<'a> {
    Content(ObjectId),
    /// A name, by way of a listing of its directory.
    Name {
        directory: ObjectId,
        name: &'a [u8],
    },
}

/// The exposures of one pass that a state holds.
#[derive(Clone, Copy, Default)]
struct Bits {
    lasting: u64,
    /// Names that an interactive shell listed. Only those on the command line pass an exec.
    until_exec: u64,
}

impl ProvenanceGraph {
    /// For each question, whether the exposure had reached the state.
    pub fn had_reached(&self, questions: &[(Exposure<'_>, StateId)]) -> Vec<bool> {
        const WIDTH: usize = u64::BITS as usize;
        let mut exposures = IndexSet::new();
        let numbers: Vec<_> = questions.iter().map(|(exposure, _)| exposures.insert_full(*exposure).0).collect();
        let mut answers = vec![false; questions.len()];
        for (pass, exposures) in Vec::from_iter(exposures).chunks(WIDTH).enumerate() {
            let bits = self.propagate_bits(exposures);
            for (index, number) in numbers.iter().enumerate().filter(|(_, number)| *number / WIDTH == pass) {
                let Bits { lasting, until_exec } = bits[questions[index].1.index()];
                answers[index] = (lasting | until_exec) >> (number % WIDTH) & 1 == 1;
            }
        }
        answers
    }

    fn propagate_bits(&self, exposures: &[Exposure<'_>]) -> Vec<Bits> {
        let mut origins = FxHashMap::<ObjectId, u64>::default();
        for (bit, exposure) in exposures.iter().enumerate() {
            let (Exposure::Content(object) | Exposure::Name { directory: object, .. }) = exposure;
            *origins.entry(*object).or_default() |= 1 << bit;
        }
        let of = |object| origins.get(&object).copied().unwrap_or_default();
        let mut all: Vec<Bits> = Vec::with_capacity(self.states.len());
        for id in self.state_ids() {
            let mut bits = match self[self[id].chain].kind {
                ChainKind::Listing { directory, by_shell: true } => Bits { lasting: 0, until_exec: of(directory) },
                ChainKind::Listing { directory: object, .. } | ChainKind::Source(object) => {
                    Bits { lasting: of(object), until_exec: 0 }
                }
                _ => Bits::default(),
            };
            for parent in self[id].parents().map(|parent| all[parent.index()]) {
                bits = Bits { lasting: bits.lasting | parent.lasting, until_exec: bits.until_exec | parent.until_exec };
            }
            if let Some(command) = self.exec_at(id).filter(|_| bits.until_exec != 0) {
                let line = self[command].line.bytes();
                let is_cut = memmem::find(line, "…".as_bytes()).is_some();
                for (bit, exposure) in exposures.iter().enumerate() {
                    if matches!(exposure, Exposure::Name { name, .. } if is_cut || memmem::find(line, name).is_some()) {
                        bits.lasting |= bits.until_exec & 1 << bit;
                    }
                }
                bits.until_exec = 0;
            }
            all.push(bits);
        }
        all
    }

    /// For each of `files`, another file among `origins` of which some version flowed into it, if there is one.
    pub fn made_from(&self, origins: &FxHashSet<ObjectId>, files: &[ObjectId]) -> Vec<Option<ObjectId>> {
        let mut all: Vec<Option<ObjectId>> = Vec::with_capacity(self.states.len());
        for id in self.state_ids() {
            let own = self.object_of(id).filter(|object| origins.contains(object));
            all.push(own.or_else(|| self[id].parents().find_map(|parent| all[parent.index()])));
        }
        files.iter().map(|&file| all[self.latest_state(file)?.index()].filter(|&origin| origin != file)).collect()
    }

    /// The state of an object's latest version.
    pub fn latest_state(&self, object: ObjectId) -> Option<StateId> {
        Some(self.head(self[object].latest?))
    }

    /// Whether the session of a state recorded the listings of its user's own directories.
    pub fn has_own_listings(&self, state: StateId) -> bool {
        !self[self[self[state].chain].session].is_first_revision
    }

    /// The objects that a user's sessions have read.
    pub fn read_by(&self, uid: u32) -> FxHashSet<ObjectId> {
        let chains = self.chains.iter().filter(|chain| self[chain.session].uid == uid);
        chains
            .filter_map(|chain| if let ChainKind::Source(object) = chain.kind { Some(object) } else { None })
            .collect()
    }
}
