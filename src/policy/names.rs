//! Names for levels and categories, and labels as people type them.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};

use super::quoted;
use crate::label::{HIGHEST_CATEGORY, HIGHEST_LEVEL, Label};

/// Twice the longest printed label.
const LONGEST_LABEL: usize = 8192;
const LONGEST_NAME: usize = 64;
/// How many names a message offers.
const MAX_OFFERED: usize = 32;

/// One of a label's two parts, with the names that the policy gives to its numbers.
#[derive(Clone, Debug)]
pub(super) struct NameTable {
    noun: &'static str,
    /// The letter that SELinux puts before the number.
    letter: char,
    /// What we put before it.
    prefix: &'static str,
    highest: u16,
    names: BTreeMap<u16, String>,
    /// By [`normalized`] name.
    numbers: BTreeMap<String, u16>,
}

#[derive(Clone, Debug)]
pub(super) struct Names {
    pub levels: NameTable,
    pub categories: NameTable,
}

/// What is left of a name without letter case, spaces, hyphens and underscores.
fn normalized(name: &str) -> String {
    let is_filler =
        |character: char| character.is_whitespace() || matches!(character, '-' | '_' | '\u{2010}'..='\u{2014}');
    name.chars().filter(|&character| !is_filler(character)).flat_map(char::to_lowercase).collect()
}

impl NameTable {
    fn new(noun: &'static str, letter: char, prefix: &'static str, highest: u16) -> NameTable {
        NameTable { noun, letter, prefix, highest, names: BTreeMap::new(), numbers: BTreeMap::new() }
    }

    fn range(&self) -> String {
        format!("{0}0 to {0}{1}", self.prefix, self.highest)
    }

    /// The number that a word spells with digits, if it is such a word.
    fn numeral(&self, word: &str) -> Result<Option<u16>> {
        let digits = word.strip_prefix([self.letter, self.letter.to_ascii_uppercase()]).unwrap_or(word);
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Ok(None);
        }
        let number = digits.parse().ok().filter(|&number| number <= self.highest);
        number.map(Some).with_context(|| format!("there is no {} {}: use {}", self.noun, quoted(word), self.range()))
    }

    /// Gives the number that `key` spells a name.
    pub fn define(&mut self, key: &str, name: &str) -> Result<()> {
        let NameTable { noun, prefix, .. } = *self;
        let Some(number) = self.numeral(key)? else {
            bail!("unknown key {}: a {noun} is named as in {prefix}1 = \"NAME\", from {}", quoted(key), self.range());
        };
        let (name, normalized) = (name.trim(), normalized(name));
        ensure!(name.chars().count() <= LONGEST_NAME, "the name is over the limit of {LONGEST_NAME} characters");
        ensure!(
            name.starts_with(char::is_alphabetic)
                && name.chars().all(|part| part.is_alphanumeric() || " -_".contains(part)),
            "{} cannot be a name: start with a letter, and use letters, digits, spaces, - and _",
            quoted(name)
        );
        ensure!(
            normalized != "none" && matches!(self.numeral(&normalized), Ok(None)),
            "{} cannot be a name, since it has a meaning of its own: choose another",
            quoted(name)
        );
        if let Some(other) = self.numbers.insert(normalized, number) {
            bail!("{} is also the name of {noun} {prefix}{other}: choose another", quoted(name));
        }
        ensure!(self.names.insert(number, name.to_owned()).is_none(), "{noun} {prefix}{number} is named twice");
        Ok(())
    }

    fn read(&self, word: &str) -> Result<u16> {
        let word = word.trim();
        self.numeral(word)?.or_else(|| self.numbers.get(&normalized(word)).copied()).with_context(|| {
            let mut offer = self.range();
            for (index, name) in self.names.values().take(MAX_OFFERED).enumerate() {
                offer += if index == 0 { ", or one of " } else { ", " };
                offer += name;
            }
            let more = if self.names.len() > MAX_OFFERED { " and the others in policy.toml" } else { "" };
            format!("there is no {} {}: use {offer}{more}", self.noun, quoted(word))
        })
    }
}

impl Names {
    pub fn none() -> Names {
        Names {
            levels: NameTable::new("level", 's', "", HIGHEST_LEVEL.into()),
            categories: NameTable::new("category", 'c', "c", HIGHEST_CATEGORY),
        }
    }

    pub fn read(&self, typed: &str) -> Result<Label> {
        ensure!(typed.len() <= LONGEST_LABEL, "it is over the limit of {LONGEST_LABEL} bytes");
        let typed = typed.trim_start_matches('\u{feff}');
        let (level, list) = typed.split_once(':').map_or((typed, None), |(level, list)| (level, Some(list)));
        let level = self.levels.read(level)?.try_into()?;
        let mut ranges = Vec::new();
        for item in list.into_iter().flat_map(|list| list.split(',')) {
            let (first, last) = item.split_once('.').unwrap_or((item, item));
            let range = self.categories.read(first)?..=self.categories.read(last)?;
            ensure!(!range.is_empty(), "the range {} runs backwards: put the lower category first", quoted(item));
            ranges.push(range);
        }
        Label::new(level, ranges.into_iter().flatten())
    }

    pub fn write(&self, label: &Label) -> String {
        let level = self.levels.names.get(&label.level().into()).cloned().unwrap_or_else(|| label.level().to_string());
        let names = &self.categories.names;
        let unnamed = label.categories().filter(|category| !names.contains_key(category));
        let unnamed = Label::new(0, unnamed).unwrap_or_default().to_string();
        let named = label.categories().filter_map(|category| names.get(&category).map(String::as_str));
        let parts: Vec<_> = named.chain(unnamed.strip_prefix("0:")).collect();
        if parts.is_empty() { level } else { format!("{level}:{}", parts.join(",")) }
    }
}

#[cfg(test)]
mod tests {
    use crate::label::tests::{any_label, label, seeded};
    use crate::policy::Policy;
    use proptest::prelude::*;

    fn policy() -> Policy {
        Policy::parse("categories.c1 = 'Human Resources'\ncategories.c63 = 'Büro'".as_bytes()).unwrap()
    }

    #[test]
    fn a_label_is_read_however_it_is_typed() {
        for (printed, spellings) in [
            ("3", &["3", "03", "s3", "S3", "secret", "\tSecret\r\n", "\u{a0}3", "\u{feff}3"][..]),
            ("4", &["top secret", "Top_Secret", "topsecret", "TOP\u{2013}SECRET"]),
            ("2:c1,c4.c6,c63", &["S2:C63,C4.C6,c1", "confidential : human-resources, c4.c6, BÜRO", "2:1,4,5,6,6,63"]),
        ] {
            for typed in spellings {
                assert_eq!(policy().label(typed).unwrap(), label(printed), "{typed}");
            }
        }
    }

    #[test]
    fn a_mistake_is_named_with_what_would_do() {
        for (typed, said) in [
            ("secert", "0 to 15, or one of UNCLASSIFIED, RESTRICTED, CONFIDENTIAL, SECRET, TOP-SECRET"),
            ("3:legal", "c0 to c1023, or one of Human Resources, Büro"),
            ("16", "no level \"16\""),
            ("-1", "no level \"-1\""),
            ("1 2", "no level \"1 2\""),
            ("s0-s3", "no level"),
            ("", "no level"),
            ("3:", "no category \"\""),
            ("3:c99999999999", "no category \"c99999999999\""),
            ("3:c5.c2", "backwards"),
            (&"3".repeat(9000), "limit of 8192 bytes"),
        ] {
            let error = format!("{:#}", policy().label(typed).unwrap_err());
            assert!(error.contains(said) && error.len() < 200, "{error}");
        }
    }

    #[test]
    fn names_are_shown_beside_the_numbers() {
        assert_eq!(policy().describe(&label("3:c1.c5")), "3:c1.c5 (SECRET:Human Resources,c2.c5)");
        assert_eq!(policy().describe(&label("9:c2")), "9:c2");
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_name_reads_back_as_its_label(any in any_label()) {
            let policy = policy();
            prop_assert_eq!(policy.label(&policy.name(&any)).unwrap(), any);
        }
    }
}
