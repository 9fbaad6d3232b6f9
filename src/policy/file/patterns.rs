//! Reading the keys of `policy.toml` that hold patterns.

use anyhow::{Context, Result, bail, ensure};
use toml::de::DeValue;

use super::{PolicyFile, integer};
use crate::label::Label;
use crate::policy::names::Names;
use crate::policy::{Effect, PathRule, PathRules, Pattern, Patterns, VariableRules, quoted};

/// The keys that stand before the first table. One that is appended to the file ends up in the last table.
const TOP_LEVEL_LISTS: [&str; 4] = ["readonly", "strict", "units", "history"];

fn pattern(text: &str) -> Result<Pattern> {
    Pattern::parse(text).with_context(|| format!("{} is not a pattern", quoted(text)))
}

fn variable_pattern(text: &str) -> Result<Pattern> {
    ensure!(!text.contains(['/', '=', '$']), "{} is no variable's name: write it as in \"*_TOKEN\"", quoted(text));
    pattern(text)
}

fn rule_label(names: &Names, pattern: &Pattern, value: &DeValue<'_>) -> Result<Label> {
    let key = quoted(&pattern.text);
    let typed = match value {
        DeValue::Array(_) if TOP_LEVEL_LISTS.contains(&&*pattern.text) => {
            bail!("{key} is inside a table: move it above the first line that starts with [")
        }
        DeValue::Table(_) => bail!("a pattern with a dot goes in quotes, as in \"id.key\" = \"3\""),
        _ => value.as_str().map(str::to_owned).or_else(|| Some(integer(value)?.to_string())),
    };
    let typed = typed.with_context(|| format!("{key} needs a label, as in {key} = \"3\""))?;
    let label = names.read(&typed).with_context(|| format!("{} is not a label", quoted(&typed)))?;
    ensure!(!pattern.is_exception || label.is_lowest(), "an exception gives no label: write {key} = \"0\"");
    Ok(label)
}

impl PolicyFile<'_> {
    pub(super) fn path_rules(&self, names: &Names) -> Result<PathRules> {
        let labelled = self.labelled("paths", names, pattern)?;
        let mut rules: Vec<_> =
            labelled.into_iter().map(|(pattern, label)| PathRule { pattern, effect: Effect::Label(label) }).collect();
        for (key, effect) in [("readonly", Effect::ReadOnly), ("strict", Effect::Strict)] {
            let patterns = self.patterns(key)?.unwrap_or_default().0;
            rules.extend(patterns.into_iter().map(|pattern| PathRule { pattern, effect: effect.clone() }));
        }
        Ok(PathRules(rules.into_iter().map(Into::into).collect()))
    }

    pub(super) fn variable_rules(&self, names: &Names) -> Result<VariableRules> {
        self.labelled("environment", names, variable_pattern).map(VariableRules)
    }

    pub(super) fn units(&self) -> Result<Patterns> {
        self.patterns("units")?.map_or_else(|| [pattern(".git")].into_iter().collect(), Ok)
    }

    /// A list of patterns, if the file has the key.
    fn patterns(&self, key: &str) -> Result<Option<Patterns>> {
        let Some(list) = self.table.get(key) else { return Ok(None) };
        let items = list.get_ref().as_array().with_context(|| format!("{key} is a list, as in {key} = [\".git\"]"));
        let read = |item: &DeValue<'_>| pattern(item.as_str().context("a pattern goes in quotes")?);
        self.at(list, items)?.iter().map(|item| self.at(item, read(item.get_ref()))).collect::<Result<_>>().map(Some)
    }

    /// A table from patterns to labels, in the order of the file.
    fn labelled(&self, key: &str, names: &Names, read: fn(&str) -> Result<Pattern>) -> Result<Vec<(Pattern, Label)>> {
        let Some(table) = self.table.get(key) else { return Ok(Vec::new()) };
        let entries = table.get_ref().as_table().with_context(|| format!("{key} is a table: start it with [{key}]"));
        let mut entries: Vec<_> = self.at(table, entries)?.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let mut rules = Vec::new();
        for (key, value) in entries {
            let pattern = self.at(key, read(key.get_ref()))?;
            let label = self.at(key, rule_label(names, &pattern, value.get_ref()))?;
            rules.push((pattern, label));
        }
        Ok(rules)
    }
}

#[cfg(test)]
mod tests {
    use crate::label::tests::label;
    use crate::policy::Policy;

    #[test]
    fn rules_join_and_exceptions_cancel_those_before_them() {
        let text = "[environment]\n'*_TOKEN' = 2\n'A_*' = '1:c1'\n'!A_PUBLIC_*' = 0";
        let variables = Policy::parse(text.as_bytes()).unwrap().variables;
        let labels = ["A_TOKEN", "b_token", "A_PUBLIC_TOKEN", "PATH"].map(|name| variables.label_of(name.as_bytes()));
        assert_eq!(labels, [Some(label("2:c1")), Some(label("2")), None, None]);
    }

    #[test]
    fn git_directories_are_units_unless_the_policy_lists_others() {
        assert!(Policy::default().units.matches(b"a/.git", true));
        assert!(!Policy::parse(b"units = []").unwrap().units.covers(b"a/.git", true));
    }

    #[test]
    fn a_bad_rule_is_reported_with_its_line() {
        for (text, line, cause) in [
            ("[paths]\n'.env' = 'secert'", 2, "\"secert\" is not a label"),
            ("[paths]\nok = 1\n'[a' = 3", 3, "has no ]"),
            ("[paths]\nid.key = 3", 2, "in quotes"),
            ("[paths]\n'!x' = 3", 2, "an exception"),
            ("[paths]\nx = true", 2, "needs a label"),
            ("[paths]\nreadonly = ['x']", 2, "move it above"),
            ("paths = ['x']", 1, "[paths]"),
            ("readonly = 'x'", 1, "is a list"),
            ("strict = [\n'a',\n'../b']", 3, "not a pattern"),
            ("units = [1]", 1, "in quotes"),
            ("[environment]\n'$KEY' = 3", 2, "no variable's name"),
        ] {
            let error = format!("{:#}", Policy::parse(text.as_bytes()).unwrap_err());
            assert!(error.starts_with(&format!("line {line}: ")) && error.contains(cause), "{error}");
        }
    }
}
