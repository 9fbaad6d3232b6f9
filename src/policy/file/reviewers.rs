//! The policy's keys for release on request: `reviewers` and `approvals`.

use anyhow::{Context, Result};

use super::{PolicyFile, integer};

impl PolicyFile<'_> {
    pub(super) fn reviewers(&self) -> Result<Vec<String>> {
        const FORM: &str = "reviewers is a list of account names, as in reviewers = [\"NAME\"]";
        let Some(list) = self.table.get("reviewers") else { return Ok(Vec::new()) };
        let items = self.at(list, list.get_ref().as_array().context(FORM))?;
        let name = |item: &super::Value<'_>| {
            item.get_ref().as_str().map(str::trim).filter(|name| !name.is_empty()).map(str::to_owned)
        };
        items.iter().map(|item| self.at(item, name(item).context(FORM))).collect()
    }

    pub(super) fn approvals(&self) -> Result<usize> {
        let Some(value) = self.table.get("approvals") else { return Ok(1) };
        let count = integer(value.get_ref()).or_else(|| value.get_ref().as_str()?.trim().parse().ok());
        let count = count.filter(|count| (1..=100).contains(count)).map(|count| count as usize);
        self.at(value, count.context("approvals is a number of people from 1 to 100, as in approvals = 2"))
    }
}
