//! Reading `policy.toml`. Every error starts with its line, for the caller to put the file before.

mod hosts;
mod patterns;
mod reviewers;

use std::path::{Component, Path};

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::encoding::{decode, line_at, lookalike_in};
use super::names::{NameTable, Names};
use super::{Policy, quoted};
use crate::text::Text;

/// What a new tree gets, and where a key that is left out has its value.
pub const DEFAULT_TEXT: &str = include_str!("default.toml");
/// In bytes. A session receives the policy in one attribute's value, which the kernel limits to 64 KiB.
pub const LARGEST_FILE: usize = 48 << 10;

const VERSION: i64 = 1;
const KEYS: &[&str] = &[
    "version",
    "network",
    "hosts",
    "levels",
    "categories",
    "history",
    "readonly",
    "strict",
    "units",
    "paths",
    "environment",
    "reviewers",
    "approvals",
];

type Value<'a> = Spanned<DeValue<'a>>;

impl Policy {
    /// Reads a policy file, as any editor may have saved it.
    pub fn parse(bytes: &[u8]) -> Result<Policy> {
        ensure!(bytes.len() <= LARGEST_FILE, "it is over the limit of {} KiB: shorten it", LARGEST_FILE >> 10);
        let text = decode(bytes)?;
        let file = PolicyFile::parse(&text)?;
        ensure!(
            !file.table.is_empty(),
            "line 1: it has no keys: restore it, or write version = {VERSION} for the defaults"
        );
        file.check_keys()?;
        let mut names = Names::none();
        file.or_default("levels", |file, table| file.define(&mut names.levels, table))?;
        if let Some(table) = file.table.get("categories") {
            file.define(&mut names.categories, table)?;
        }
        let hosts = file.host_rules(&names)?;
        let history = file.or_default("history", |file, list| file.history(list))?;
        let (paths, variables, units) = (file.path_rules(&names)?, file.variable_rules(&names)?, file.units()?);
        let (reviewers, approvals) = (file.reviewers()?, file.approvals()?);
        Ok(Policy { reviewers, approvals, hosts, history, paths, variables, units, names, text: text.clone() })
    }
}

struct PolicyFile<'a> {
    text: &'a str,
    table: DeTable<'a>,
}

impl PolicyFile<'_> {
    fn parse(text: &str) -> Result<PolicyFile<'_>> {
        let table = DeTable::parse(text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let words = text.lines().nth(line_at(text, offset) - 1).unwrap_or_default();
            located(text, offset, anyhow!("{} is not valid TOML: {}", quoted(words), Text::new(error.message())))
        })?;
        Ok(PolicyFile { text, table: table.into_inner() })
    }

    /// Puts the line of `span` before an error.
    fn at<P, T>(&self, span: &Spanned<P>, result: Result<T>) -> Result<T> {
        result.map_err(|error| located(self.text, span.span().start, error))
    }

    /// Reads a key of this file, or else of the default one.
    fn or_default<T>(&self, key: &str, read: impl FnOnce(&PolicyFile<'_>, &Value<'_>) -> Result<T>) -> Result<T> {
        if let Some(value) = self.table.get(key) {
            return read(self, value);
        }
        let default = PolicyFile::parse(DEFAULT_TEXT)?;
        read(&default, default.table.get(key).with_context(|| format!("the key {key} is missing"))?)
    }

    /// The version comes first: a newer file has keys that we do not know.
    fn check_keys(&self) -> Result<()> {
        self.or_default("version", |file, value| file.at(value, check_version(value.get_ref())))?;
        match self.table.keys().find(|key| !KEYS.contains(&key.get_ref().as_ref())) {
            Some(key) => self.at(key, Err(anyhow!("unknown key {}: use {}", quoted(key.get_ref()), KEYS.join(", ")))),
            None => Ok(()),
        }
    }

    fn define(&self, names: &mut NameTable, table: &Value<'_>) -> Result<()> {
        let entries = table.get_ref().as_table().context("names go in a table, as in levels.3 = \"SECRET\"");
        let mut entries: Vec<_> = self.at(table, entries)?.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        entries.into_iter().try_for_each(|(key, name)| {
            // A value that is no string is an empty name, so that an unknown key is reported first.
            self.at(key, names.define(key.get_ref(), name.get_ref().as_str().unwrap_or_default()))
        })
    }

    fn history(&self, list: &Value<'_>) -> Result<Vec<String>> {
        let items = list.get_ref().as_array().context("history is a list, as in [\".bash_history\"]");
        self.at(list, items)?.iter().map(|item| self.at(item, path_in_home(item.get_ref()))).collect()
    }
}

/// Puts the line of `offset` before an error, and names a character there that the user cannot see to be wrong.
fn located(text: &str, offset: usize, error: anyhow::Error) -> anyhow::Error {
    let line = line_at(text, offset);
    match text.lines().nth(line - 1).and_then(lookalike_in) {
        Some(lookalike) => anyhow!("line {line}: {error:#}; {lookalike}"),
        None => error.context(format!("line {line}")),
    }
}

fn integer(value: &DeValue<'_>) -> Option<i64> {
    value.as_integer().and_then(|number| i64::from_str_radix(number.as_str(), number.radix()).ok())
}

fn check_version(value: &DeValue<'_>) -> Result<()> {
    match integer(value).or_else(|| value.as_str()?.parse().ok()) {
        Some(VERSION) => Ok(()),
        Some(newer) if newer > VERSION => bail!("it has version {newer}, and this release reads {VERSION}: upgrade"),
        _ => bail!("there is no such version: write version = {VERSION}"),
    }
}

fn path_in_home(value: &DeValue<'_>) -> Result<String> {
    let typed = value.as_str().context("a history file's name goes in quotes")?;
    let parts = Path::new(typed.strip_prefix("~/").unwrap_or(typed)).components();
    let names = parts.filter(|part| *part != Component::CurDir).map(|part| match part {
        Component::Normal(name) => name.to_str(),
        _ => None,
    });
    let path = names.collect::<Option<Vec<_>>>().map(|names| names.join("/")).filter(|path| !path.is_empty());
    path.with_context(|| format!("{} is not a file in the home: write it as in \".bash_history\"", quoted(typed)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::label::tests::{label, seeded};
    use proptest::prelude::*;

    fn network(policy: &Policy) -> crate::label::Label {
        policy.hosts.unlisted.clone().unwrap().high
    }

    #[test]
    fn keys_that_are_left_out_have_the_defaults() {
        let policy = Policy::parse(b"version = 1").unwrap();
        assert_eq!((policy.label("secret").unwrap(), network(&policy)), (label("3"), label("0")));
        assert_eq!(policy.history, Policy::default().history);
        assert_eq!(policy.history[0], ".bash_history");
    }

    #[test]
    fn a_policy_may_use_its_own_names() {
        let text = "network = 'open:web'\nhistory = ['~/a//b']\n[levels]\n1 = 'Open'\n[categories]\nc9 = 'Web'";
        let policy = Policy::parse(text.as_bytes()).unwrap();
        assert!(policy.label("secret").is_err());
        assert_eq!((network(&policy), policy.history), (label("1:c9"), vec!["a/b".to_owned()]));
        assert_eq!(network(&Policy::parse(b"network = 2").unwrap()), label("2"));
    }

    #[test]
    fn a_fault_is_reported_with_its_line_and_cause() {
        for (text, line, cause) in [
            ("\nnetwork = = 1", 2, "not valid TOML"),
            ("network = 1\nnetwork = 2", 2, "duplicate"),
            ("\n\nnetwrok = 1", 3, "unknown key \"netwrok\": use version, network,"),
            ("[levels]\n0 = 'A'\nnetwork = 1", 3, "unknown key \"network\""),
            ("novel = 1\nversion = 2", 2, "upgrade"),
            ("version = 'one'", 1, "version = 1"),
            ("\nnetwork\u{a0}= 1", 2, "column 8 has a no-break space (U+00A0)"),
            ("network = 1\u{202f}# 1", 1, "column 12 has a no-break space (U+202F)"),
            ("network = 1\n\u{a0}\n", 2, "column 1 has a no-break space"),
            ("'network\u{a0}' = 1", 1, "no-break space"),
            ("[paths]\n'.env\u{a0}' = 3", 2, "column 6 has a no-break space"),
            ("levels.1 = 'e\u{301}'", 1, "a combining accent (U+0301)"),
            ("network = \u{201c}1\u{201d}", 1, "a typographic quote (U+201C)"),
            ("network = '\u{200b}1'", 1, "an invisible character (U+200B)"),
            ("network = 'secert'", 1, "SECRET"),
            ("network = true", 1, "is a label"),
            ("# Nothing but this.", 1, "no keys"),
            ("levels = 3", 1, "table"),
            ("levels.16 = 'A'", 1, "0 to 15"),
            ("levels.2 = 'a b'\nlevels.1 = 'A-B'", 2, "also the name of level 2"),
            ("levels.1 = 'A'\nlevels.s1 = 'B'", 2, "named twice"),
            ("levels.1 = 's2'", 1, "meaning of its own"),
            ("categories.c1 = '$(x)'", 1, "start with a letter"),
            ("history = [\n'ok',\n'../up']", 3, "not a file in the home"),
        ] {
            let error = format!("{:#}", Policy::parse(text.as_bytes()).unwrap_err());
            assert!(error.starts_with(&format!("line {line}: ")) && error.contains(cause), "{error}");
        }
    }

    #[test]
    fn size_and_depth_have_limits() {
        assert!(Policy::parse(format!("{:LARGEST_FILE$}", "version = 1").as_bytes()).is_ok());
        assert!(Policy::parse(&[b'#'; LARGEST_FILE + 1]).unwrap_err().to_string().contains("48 KiB"));
        assert!(Policy::parse(format!("history = {}", "[".repeat(40_000)).as_bytes()).is_err());
        assert!(Policy::parse(format!("{}a = 1", "a.".repeat(20_000)).as_bytes()).is_err());
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn damage_gives_a_policy_or_a_line(at in 0..DEFAULT_TEXT.len(), damage: [u8; 3]) {
            let mut bytes = DEFAULT_TEXT.as_bytes().to_vec();
            bytes.splice(at..=at, damage);
            match Policy::parse(&bytes) {
                Ok(policy) => prop_assert_eq!(Policy::parse(policy.text.as_bytes()).unwrap().hosts.unlisted, policy.hosts.unlisted),
                Err(error) => prop_assert!(error.to_string().starts_with("line ")),
            }
        }
    }
}
