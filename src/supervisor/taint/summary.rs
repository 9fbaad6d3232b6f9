//! Telling whether a move carries anything that its receiver does not have yet.
//!
//! A list of sources per holder would be quadratic under `cp -r`. So each holder has a short summary,
//! and a long one is folded into a single entry. A mistake here can only call an old move new.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::provenance::Node;

const LONGEST: usize = 16;

/// All that a node held at one of its ticks.
type Entry = (Node, u32);

/// The entries that each folded one stands for.
#[derive(Default)]
pub struct Folds(FxHashMap<Entry, Box<[Entry]>>);

#[derive(Default)]
pub struct Summary {
    ticks: u32,
    entries: Vec<Entry>,
    /// The latest tick of each node that is known to be held.
    seen: FxHashMap<Node, u32>,
}

impl Summary {
    fn has(&self, (node, tick): Entry) -> bool {
        self.seen.get(&node).is_some_and(|seen| *seen >= tick)
    }

    /// Says that its node, `own`, holds something that is in no other.
    pub fn tick(&mut self, own: Node) {
        self.ticks += 1;
        self.add((own, self.ticks));
    }

    fn add(&mut self, entry: Entry) {
        if !self.has(entry) {
            self.seen.insert(entry.0, entry.1);
            self.entries.retain(|other| other.0 != entry.0);
            self.entries.push(entry);
        }
    }

    /// Takes in all that `other` holds. Returns whether any of it was new.
    pub fn absorb(&mut self, own: Node, other: &Summary, folds: &mut Folds) -> bool {
        let Some(news) = self.news_in(other, folds) else { return false };
        other.entries.iter().for_each(|entry| self.add(*entry));
        // It may lie deep in a fold. Were it not noted, two holders could tell it to each other for ever.
        self.add(news);
        if self.entries.len() > LONGEST {
            let folded = std::mem::take(&mut self.entries);
            self.tick(own);
            folds.0.insert((own, self.ticks), folded.into());
        }
        true
    }

    fn news_in(&mut self, other: &Summary, folds: &Folds) -> Option<Entry> {
        let mut pending: Vec<Entry> = other.entries.iter().copied().filter(|entry| !self.has(*entry)).collect();
        let mut opened = FxHashSet::default();
        while let Some(entry) = pending.pop() {
            match folds.0.get(&entry) {
                None => return Some(entry),
                Some(parts) if opened.insert(entry) => pending.extend(parts.iter().filter(|part| !self.has(**part))),
                Some(_) => {}
            }
        }
        for (node, tick) in opened {
            self.seen.entry(node).and_modify(|seen| *seen = tick.max(*seen)).or_insert(tick);
        }
        None
    }
}
