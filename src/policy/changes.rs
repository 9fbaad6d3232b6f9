//! What differs between two versions of a policy file, setting by setting.

use toml::de::{DeTable, DeValue};

use crate::text::Text;

/// The settings that only `old` has, and those that only `new` has.
pub fn changed_settings(old: &str, new: &str) -> (Vec<Text>, Vec<Text>) {
    let (old, new) = (settings(old), settings(new));
    let only_in = |these: &[Text], those: &[Text]| these.iter().filter(|it| !those.contains(it)).cloned().collect();
    (only_in(&old, &new), only_in(&new, &old))
}

/// Each setting as a line that stands alone: its key in full, and for a list one item. A file that is not TOML has none.
fn settings(text: &str) -> Vec<Text> {
    let mut lines = Vec::new();
    if let Ok(table) = DeTable::parse(text) {
        flatten("", &DeValue::Table(table.into_inner()), &mut lines);
    }
    lines
}

fn flatten(key: &str, value: &DeValue<'_>, lines: &mut Vec<Text>) {
    let scalar = |value: &DeValue<'_>| match value {
        DeValue::String(text) => format!("{text:?}"),
        DeValue::Integer(number) => number.to_string(),
        other => other.type_str().to_owned(),
    };
    match value {
        DeValue::Table(table) => {
            for (name, value) in table {
                let name = name.get_ref();
                let is_bare = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
                let name = if is_bare { name.to_string() } else { format!("{name:?}") };
                flatten(&if key.is_empty() { name } else { format!("{key}.{name}") }, value.get_ref(), lines);
            }
        }
        DeValue::Array(items) if items.is_empty() => lines.push(Text::new(format!("{key} = []"))),
        DeValue::Array(items) => {
            lines.extend(items.iter().map(|item| Text::new(format!("{key} = [{}]", scalar(item.get_ref())))));
        }
        other => lines.push(Text::new(format!("{key} = {}", scalar(other)))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_named_by_its_full_key_whatever_the_spelling() {
        let old = "network = '0'\nreadonly = ['a', 'b']\n[paths]\n'.env' = '3'\n";
        let new = "# A comment.\nreadonly = [\"b\", 'c']\nnetwork = \"0\"\nenvironment.'.env' = '3'\napprovals = 2";
        let lines = |lines: &[&str]| lines.iter().map(Text::new).collect::<Vec<_>>();
        let (mut removed, mut added) = changed_settings(old, new);
        removed.sort();
        added.sort();
        assert_eq!(removed, lines(&[r#"paths.".env" = "3""#, r#"readonly = ["a"]"#]));
        assert_eq!(added, lines(&["approvals = 2", r#"environment.".env" = "3""#, r#"readonly = ["c"]"#]));
    }
}
