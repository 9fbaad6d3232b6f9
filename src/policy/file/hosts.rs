//! Reading `network` and `[hosts]`.

use anyhow::{Context, Result, bail, ensure};
use toml::de::DeValue;

use super::{KEYS, PolicyFile, integer};
use crate::policy::hosts::{HostEntry, HostPattern, HostRules, LabelRange};
use crate::policy::names::Names;
use crate::policy::quoted;

fn text(value: &DeValue<'_>) -> Option<String> {
    value.as_str().map(str::to_owned).or_else(|| Some(integer(value)?.to_string()))
}

/// The value of `network`. A level that is named NONE keeps its meaning.
fn unlisted(names: &Names, value: &DeValue<'_>) -> Result<Option<LabelRange>> {
    let typed = text(value).context("network is a label, as in network = \"0\", or \"none\"")?;
    match LabelRange::parse(names, &typed) {
        Err(_) if typed.trim().eq_ignore_ascii_case("none") => Ok(None),
        labels => labels.map(Some).context("network is not a label"),
    }
}

fn entry(names: &Names, key: &str, value: &DeValue<'_>, earlier: &[HostEntry]) -> Result<HostEntry> {
    let shown = quoted(key);
    ensure!(!KEYS.contains(&key), "{shown} is inside a table: move it above the first line that starts with [");
    ensure!(!value.is_table(), "a host goes in quotes, with its port, as in \"example.com:443\" = \"0-2\"");
    let (pattern, port) = HostPattern::parse(key).with_context(|| format!("{shown} is not a host and a port"))?;
    let typed = text(value).with_context(|| format!("{shown} needs a label or a range, as in {shown} = \"0-2\""))?;
    let labels = LabelRange::parse(names, &typed)
        .with_context(|| format!("{} is not a label or a range, for {shown}", quoted(&typed)))?;
    if let Some(other) = earlier.iter().find(|it| it.pattern == pattern && it.port == port && it.labels != labels) {
        bail!("{shown} is the same host as {}, with other labels: keep one of them", quoted(&other.key));
    }
    Ok(HostEntry { key: key.to_owned(), pattern, port, labels })
}

impl PolicyFile<'_> {
    pub(super) fn host_rules(&self, names: &Names) -> Result<HostRules> {
        let unlisted = self.or_default("network", |file, value| file.at(value, unlisted(names, value.get_ref())))?;
        let mut listed = Vec::new();
        if let Some(table) = self.table.get("hosts") {
            let entries = table.get_ref().as_table().context("hosts is a table: start it with [hosts]");
            let mut entries: Vec<_> = self.at(table, entries)?.iter().collect();
            entries.sort_by_key(|(key, _)| key.span().start);
            for (key, value) in entries {
                listed.push(self.at(key, entry(names, key.get_ref(), value.get_ref(), &listed))?);
            }
        }
        Ok(HostRules { unlisted, listed })
    }
}
