//! The usual rules, and adding them to a policy's text with its comments and order kept.

use anyhow::{Context, Result};
use toml_edit::{Array, DocumentMut, InlineTable, Item, Key, Table, Value};

use super::Policy;
use crate::label::Label;

const USUAL_TEXT: &str = include_str!("usual.toml");
const INDENT: &str = "\n    ";

/// What is to be added to a policy.
pub struct Protection<'a> {
    pub label: &'a Label,
    /// Whether a usual rule that the policy has at a lower label is raised. Otherwise it is the owner's choice.
    pub raises: bool,
    /// Patterns for `readonly` that this tree needs beside the usual ones.
    pub readonly: &'a [String],
}

impl Policy {
    /// A policy with just the usual rules.
    pub fn usual() -> Result<Policy> {
        Policy::parse(USUAL_TEXT.as_bytes())
    }

    /// Whether it has most of the usual rules by path. Its owner may have taken some out.
    pub fn is_protected(&self) -> bool {
        let has = |text: &str| self.paths.0.iter().any(|rule| rule.pattern.text == text);
        Policy::usual()
            .is_ok_and(|it| 2 * it.paths.0.iter().filter(|it| has(&it.pattern.text)).count() > it.paths.0.len())
    }

    /// This policy with the rules that it lacks. They go before its own, since an exception cancels the
    /// patterns before it, and ours must not cancel the owner's.
    pub fn with_protection(&self, protection: &Protection<'_>) -> Result<Policy> {
        let (mut document, usual): (DocumentMut, DocumentMut) = (self.text.parse()?, USUAL_TEXT.parse()?);
        // Comments at the end stay above the keys that are added, which they may describe.
        let has_tables = document.iter().any(|(_, item)| item.as_table().is_some_and(|table| !table.is_dotted()));
        let closing = document.trailing().as_str().filter(|_| !has_tables).unwrap_or_default().to_owned();
        let (before, mut comments) = (document.to_string(), Some(closing.clone()));
        for key in ["readonly", "strict"] {
            if !document.contains_key(key) {
                let mut new = Key::new(key);
                new.leaf_decor_mut().set_prefix(comments.take().unwrap_or_default() + "\n");
                document.insert_formatted(&new, Item::Value(Array::new().into()));
            }
            let list = document[key].as_array_mut().context("a list of patterns is expected")?;
            add_patterns(list, usual[key].as_array().into_iter().flatten(), false);
            let extra = protection.readonly.iter().filter(|_| key == "readonly");
            let extra: Vec<_> = extra.map(|text| Value::from(text).decorated(INDENT, "")).collect();
            add_patterns(list, &extra, true);
        }
        if comments.is_none() && !closing.is_empty() {
            document.set_trailing("");
        }
        for key in ["paths", "environment"] {
            let usual = usual[key].as_table().context("the usual rules are a table")?;
            self.add_labelled(document.entry(key).or_insert_with(dotted_table), usual, protection)?;
        }
        let after = document.to_string();
        if after == before { Ok(self.clone()) } else { Policy::parse(after.as_bytes()) }
    }

    fn add_labelled(&self, item: &mut Item, usual: &Table, protection: &Protection<'_>) -> Result<()> {
        if usual.iter().any(|(pattern, _)| item.get(pattern).is_none())
            && let Some(inline) = item.as_inline_table().cloned()
        {
            // An inline table has no room for comments.
            *item = Item::Table(InlineTable::into_table(inline));
        }
        let table = item.as_table_like_mut().context("a table of patterns is expected")?;
        let own: Vec<String> = table.iter().map(|(pattern, _)| pattern.to_owned()).collect();
        for (key, _) in usual.iter().filter_map(|(pattern, _)| usual.get_key_value(pattern)) {
            let label = if key.starts_with('!') { &Label::default() } else { protection.label };
            let Some(old) = table.get_mut(key).and_then(Item::as_value_mut) else {
                table.entry_format(key).or_insert(toml_edit::value(label.to_string()));
                continue;
            };
            let typed = old.as_str().map(str::to_owned).or_else(|| Some(old.as_integer()?.to_string()));
            let old_label = self.label(&typed.unwrap_or_default())?;
            if protection.raises && !old_label.dominates(label) {
                let decor = old.decor().clone();
                *old = old_label.join(label).to_string().into();
                *old.decor_mut() = decor;
            }
        }
        let is_own = |key: &Key| own.iter().any(|pattern| pattern == key.get());
        item.as_table_mut().into_iter().for_each(|it| it.sort_values_by(|a, _, b, _| is_own(a).cmp(&is_own(b))));
        Ok(())
    }
}

/// A table that is written as `paths."x" = "3"`. It has no header, so a key can still be appended to the file.
fn dotted_table() -> Item {
    let mut table = Table::new();
    table.set_dotted(true);
    Item::Table(table)
}

/// Adds the patterns that `list` lacks, each with the comment before it.
fn add_patterns<'a>(list: &mut Array, patterns: impl IntoIterator<Item = &'a Value>, is_at_end: bool) {
    let mut index = if is_at_end { list.len() } else { 0 };
    for pattern in patterns {
        if list.iter().all(|own| own.as_str() != pattern.as_str()) {
            list.insert_formatted(index, pattern.clone());
            index += 1;
            let is_on_a_line = pattern.decor().prefix().and_then(|it| it.as_str()).is_some_and(|it| it.contains('\n'));
            if is_on_a_line && !list.trailing().as_str().is_some_and(|it| it.contains('\n')) {
                list.set_trailing_comma(true);
                list.set_trailing("\n");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::label::tests::label;
    use crate::policy::DEFAULT_TEXT;

    fn protect(text: &str, at: &str, raises: bool) -> Policy {
        let protection = Protection { label: &label(at), raises, readonly: &["/tools/hooks".to_owned()] };
        Policy::parse(text.as_bytes()).unwrap().with_protection(&protection).unwrap()
    }

    fn label_of(policy: &Policy, name: &str) -> Option<Label> {
        policy.paths.start(false, 0).entry(name.as_bytes(), false).label().cloned()
    }

    #[test]
    fn comments_and_own_rules_stay_and_a_second_run_changes_nothing() {
        for own in [
            "paths.'.env.example' = 2 # mine\n# the end",
            "readonly = ['a'] # mine\n[paths] # the end\n'.env.example' = 2\n[levels]\n2 = 'Two'\n",
            "readonly = [\n  'a', # mine\n]\npaths = { '.env.example' = 2 }\n# the end\n",
            "# mine\n[environment]\nA = 1\n[paths]\n'.env.example' = 2\n# the end\n",
        ] {
            let once = protect(own, "3", false);
            assert!(once.text.contains("# mine") && once.text.contains("# the end"), "{}", once.text);
            assert_eq!(
                (label_of(&once, ".env"), label_of(&once, ".env.example")),
                (Some(label("3")), Some(label("2")))
            );
            assert!(once.is_protected() && !Policy::parse(own.as_bytes()).unwrap().is_protected());
            assert_eq!(protect(&once.text, "3", true).text, once.text);
        }
    }

    #[test]
    fn a_key_can_be_appended_and_only_a_stated_label_raises() {
        let once = protect(DEFAULT_TEXT, "2", false).text;
        assert!(once.starts_with(DEFAULT_TEXT));
        assert!(Policy::parse(format!("{once}units = []\n").as_bytes()).unwrap().units.0.is_empty());
        assert_eq!(protect(&once, "3", false).text, once);
        assert_eq!(label_of(&protect(&once, "1:c1", true), ".env"), Some(label("2:c1")));
    }
}
