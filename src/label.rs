//! Labels and their lattice.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Error, Result, bail, ensure};

pub const HIGHEST_LEVEL: u8 = 15;
pub const HIGHEST_CATEGORY: u16 = 1023;
const WORDS: usize = 16;

/// A level with a set of categories. The default is level 0, which every label dominates.
///
/// Labels are only partly ordered, so there is no `Ord`: ask [`Label::dominates`].
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Label {
    level: u8,
    /// A bit per category. `None` is the one way to say "no categories".
    categories: Option<Arc<[u64; WORDS]>>,
}

impl Label {
    pub fn new(level: u8, categories: impl IntoIterator<Item = u16>) -> Result<Label> {
        ensure!(level <= HIGHEST_LEVEL, "there is no level {level}: use 0 to {HIGHEST_LEVEL}");
        let mut words = [0; WORDS];
        for category in categories {
            ensure!(category <= HIGHEST_CATEGORY, "there is no category c{category}: use c0 to c{HIGHEST_CATEGORY}");
            words[usize::from(category / 64)] |= 1 << (category % 64);
        }
        Ok(Label::from_words(level, words))
    }

    fn from_words(level: u8, words: [u64; WORDS]) -> Label {
        Label { level, categories: (words != [0; WORDS]).then(|| Arc::new(words)) }
    }

    fn word(&self, index: usize) -> u64 {
        self.categories.as_ref().map_or(0, |words| words[index])
    }

    pub fn level(&self) -> u8 {
        self.level
    }

    pub fn categories(&self) -> impl Iterator<Item = u16> + '_ {
        let end = if self.categories.is_some() { HIGHEST_CATEGORY + 1 } else { 0 };
        (0..end).filter(|category| self.word(usize::from(category / 64)) >> (category % 64) & 1 == 1)
    }

    /// Whether this is level 0 with no category.
    pub fn is_lowest(&self) -> bool {
        *self == Label::default()
    }

    pub fn dominates(&self, other: &Label) -> bool {
        self.level >= other.level
            && (other.categories.is_none() || (0..WORDS).all(|index| other.word(index) & !self.word(index) == 0))
    }

    /// The least label that dominates both.
    pub fn join(&self, other: &Label) -> Label {
        if self.dominates(other) {
            return self.clone();
        }
        if other.dominates(self) {
            return other.clone();
        }
        Label::from_words(
            self.level.max(other.level),
            std::array::from_fn(|index| self.word(index) | other.word(index)),
        )
    }

    /// The greatest label that both dominate.
    pub fn meet(&self, other: &Label) -> Label {
        Label::from_words(
            self.level.min(other.level),
            std::array::from_fn(|index| self.word(index) & other.word(index)),
        )
    }
}

impl fmt::Display for Label {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.level)?;
        let mut categories = self.categories().peekable();
        let mut separator = ':';
        while let Some(first) = categories.next() {
            let mut last = first;
            while let Some(next) = categories.next_if_eq(&(last + 1)) {
                last = next;
            }
            match last - first {
                0 => write!(out, "{separator}c{first}")?,
                1 => write!(out, "{separator}c{first},c{last}")?,
                _ => write!(out, "{separator}c{first}.c{last}")?,
            }
            separator = ',';
        }
        Ok(())
    }
}

impl fmt::Debug for Label {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// Reads the printed form. What people type goes through [`crate::policy::Policy::label`].
impl FromStr for Label {
    type Err = Error;

    fn from_str(text: &str) -> Result<Label> {
        let Some((level, list)) = text.split_once(':') else {
            return Label::new(digits(text)?, []);
        };
        let category = |text: &str| -> Result<u16> {
            match text.strip_prefix('c') {
                Some(number) => digits(number),
                None => bail!("{text:?} is not a category: write it as in c4"),
            }
        };
        let mut ranges = Vec::new();
        for item in list.split(',') {
            let (first, last) = item.split_once('.').unwrap_or((item, item));
            let range = category(first)?..=category(last)?;
            ensure!(!range.is_empty(), "the range {item} runs backwards: put the lower category first");
            ranges.push(range);
        }
        Label::new(digits(level)?, ranges.into_iter().flatten())
    }
}

fn digits<T: FromStr>(text: &str) -> Result<T> {
    match text.parse() {
        Ok(number) if text.bytes().all(|byte| byte.is_ascii_digit()) => Ok(number),
        _ => bail!("{text:?} is not a number that a label can hold"),
    }
}

crate::text::serde_as_string!(Label);

#[cfg(test)]
pub mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    pub fn seeded() -> ProptestConfig {
        ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() }
    }

    pub fn label(text: &str) -> Label {
        text.parse().unwrap()
    }

    /// Few levels and categories, so that comparable pairs are common.
    pub fn any_label() -> impl Strategy<Value = Label> {
        (0..4u8, proptest::sample::subsequence(vec![0u16, 1, 2, 63, 64, 1023], 0..4))
            .prop_map(|(level, categories)| Label::new(level, categories).unwrap())
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn dominance_is_a_partial_order(a in any_label(), b in any_label(), c in any_label()) {
            prop_assert!(a.dominates(&a));
            prop_assert_eq!(a.dominates(&b) && b.dominates(&a), a == b);
            prop_assert!(!(a.dominates(&b) && b.dominates(&c)) || a.dominates(&c));
        }

        #[test]
        fn join_and_meet_are_the_bounds(a in any_label(), b in any_label(), c in any_label()) {
            prop_assert_eq!(c.dominates(&a.join(&b)), c.dominates(&a) && c.dominates(&b));
            prop_assert_eq!(a.meet(&b).dominates(&c), a.dominates(&c) && b.dominates(&c));
            prop_assert_eq!(a.join(&a.meet(&b)), a.clone());
            prop_assert_eq!(a.meet(&a.join(&b)), a);
        }

        #[test]
        fn printing_loses_nothing(a in any_label()) {
            prop_assert_eq!(label(&a.to_string()), a);
        }
    }

    #[test]
    fn runs_of_three_print_as_ranges() {
        assert_eq!(label("3:c7,c1,c4,c5,c6").to_string(), "3:c1,c4.c7");
        assert_eq!(label("3:c1.c2").to_string(), "3:c1,c2");
    }

    #[test]
    fn malformed_labels_are_errors() {
        for text in ["", "16", "+3", "3:", "3:1", "3:c1024", "3:c5.c2", "3:c1,,c2", "-1", "3 "] {
            assert!(text.parse::<Label>().is_err(), "{text}");
        }
    }
}
