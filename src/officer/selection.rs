//! Which of the user's objects a run of `odef` considers: its PATHs and `--except`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use rustc_hash::FxHashSet;

use super::locate::ResolvedPath;
use super::survey::Survey;
use crate::policy::Patterns;
use crate::provenance::Kind;
use crate::text::Text;
use crate::tree::Tree;

pub struct Selection {
    /// The names that `odef` would print for the PATHs. None at all selects everything.
    names: Vec<Text>,
    except: Patterns,
}

impl Selection {
    /// A path that starts with `~/` and does not exist is taken for one in the per-label homes.
    pub fn new(tree: &Tree, paths: &[PathBuf], except: Patterns) -> Result<Selection> {
        let name = |path: &PathBuf| match ResolvedPath::of_argument(tree, path) {
            Err(_) if path.starts_with("~") => Ok(Text::of(path.components().as_path())),
            found => found.map(|found| tree.name_of(&found.path)),
        };
        Ok(Selection { names: paths.iter().map(name).collect::<Result<_>>()?, except })
    }

    /// For each entry, whether it is considered. The directories on the way to a PATH are, since they would hide it.
    pub fn apply(&self, tree: &Tree, survey: &Survey) -> Result<Vec<bool>> {
        let mut is_selected = vec![self.names.is_empty(); survey.entries.len()];
        if self.names.is_empty() && self.except.0.is_empty() {
            return Ok(is_selected);
        }
        let (wanted, mut found) = (FxHashSet::from_iter(&self.names), FxHashSet::default());
        let (mut is_excepted, mut named) = (Vec::new(), Vec::new());
        for (index, entry) in survey.entries.iter().enumerate() {
            let name = survey.name(tree, index);
            is_excepted.push(entry.parent.is_some_and(|parent| {
                is_excepted[parent] || self.except.matches(name.bytes(), entry.info.kind == Kind::Directory)
            }));
            is_selected[index] |= entry.parent.is_some_and(|parent| is_selected[parent]);
            if wanted.contains(&name)
                || entry.parent.is_none() && name.bytes() == b"~/" && wanted.contains(&Text::new("~"))
            {
                is_selected[index] = true;
                named.push(index);
                found.insert(name.as_path().to_owned());
            }
        }
        for name in &self.names {
            ensure!(
                found.contains(name.as_path()),
                "{name} is not in the tree {}: give a path in it",
                Text::of(&tree.path)
            );
        }
        named.into_iter().flat_map(|index| survey.ancestors(index)).for_each(|above| is_selected[above] = true);
        Ok(is_selected
            .into_iter()
            .zip(is_excepted)
            .map(|(is_selected, is_excepted)| is_selected && !is_excepted)
            .collect())
    }
}
