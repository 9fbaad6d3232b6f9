//! Searches text for many byte strings at once, and keeps only their hashes.
//!
//! An automaton such as Aho-Corasick's needs several bytes for each byte of each string, and a table of rows can
//! have millions of lines. Here a string costs two hash table entries, whatever its length.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

/// The hash of a needle.
pub type Key = u64;

/// Byte strings of at least `SHORTEST` bytes, each with a value.
pub struct Needles<T, const SHORTEST: usize> {
    /// By the hash of a needle's first `SHORTEST` bytes, a bit for each length that such a needle has beyond them.
    lengths: FxHashMap<Key, u64>,
    pub values: FxHashMap<Key, T>,
}

impl<T, const SHORTEST: usize> Default for Needles<T, SHORTEST> {
    fn default() -> Self {
        Needles { lengths: FxHashMap::default(), values: FxHashMap::default() }
    }
}

impl<T, const SHORTEST: usize> Needles<T, SHORTEST> {
    /// Only this much of a longer needle is searched for.
    pub const LONGEST: usize = SHORTEST + 63;

    pub fn key(needle: &[u8]) -> Key {
        FxBuildHasher.hash_one(&needle[..needle.len().min(Self::LONGEST)])
    }

    /// Adds a needle unless it is too short, and returns its value, which is `new` if it had none.
    pub fn add(&mut self, needle: &[u8], new: T) -> Option<&mut T> {
        let start = Self::key(needle.get(..SHORTEST)?);
        *self.lengths.entry(start).or_default() |= 1 << (needle.len().min(Self::LONGEST) - SHORTEST);
        Some(self.values.entry(Self::key(needle)).or_insert(new))
    }

    pub fn clear(&mut self) {
        self.lengths.clear();
        self.values.clear();
    }

    /// Calls `found` for each place at which a needle occurs in `text`.
    pub fn search(&mut self, text: &[u8], mut found: impl FnMut(Key, &mut T)) {
        if self.values.is_empty() {
            return;
        }
        for (at, start) in text.windows(SHORTEST).enumerate() {
            let mut lengths = self.lengths.get(&Self::key(start)).copied().unwrap_or_default();
            while lengths != 0 {
                let Some(key) = text.get(at..at + SHORTEST + lengths.trailing_zeros() as usize).map(Self::key) else {
                    break;
                };
                self.values.get_mut(&key).into_iter().for_each(|value| found(key, value));
                lengths &= lengths - 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::label::tests::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn it_finds_what_a_plain_search_does(all in proptest::collection::hash_set("[ab]{1,9}", 0..12), text in "[ab]{0,40}") {
            let (mut needles, mut found) = (Needles::<_, 3>::default(), std::collections::HashSet::new());
            all.iter().for_each(|needle| _ = needles.add(needle.as_bytes(), needle));
            needles.search(text.as_bytes(), |_, needle| _ = found.insert(*needle));
            prop_assert_eq!(found, all.iter().filter(|needle| needle.len() >= 3 && text.contains(*needle)).collect());
        }
    }
}
