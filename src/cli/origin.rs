//! Where a label comes from, in words, for `mls show` and `mls why`.

use std::path::Path;

use anyhow::{Context, Result};

use super::why;
use crate::officer::{self, Odi, ResolvedPath};
use crate::provenance::Assessment;
use crate::text::Text;
use crate::tree::{LabelSource, Tree};

/// An object's label and its source, as the tree at `root` sees them. Outside a session, its ODI is left out.
pub fn look_up(root: &Path, path: &Path) -> Result<Odi> {
    if why::is_in_session() {
        return officer::query_odi(path);
    }
    let tree = Tree::find(root)?.context("the tree has gone")?;
    Ok(Odi::of(&tree, &Assessment::default(), &ResolvedPath::of_argument(&tree, path)?))
}

pub fn describe(odi: &Odi) -> Option<String> {
    Some(match odi.label_from? {
        LabelSource::Attribute => "its own attribute".into(),
        LabelSource::Directory => "its directory".into(),
        LabelSource::Name => "its name, which the tree remembers".into(),
        LabelSource::Rule => format!("the rule \"{}\" in the policy", Text::new(odi.rule.as_deref()?)),
    })
}
