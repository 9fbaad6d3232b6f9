//! Other ways to a labelled file's bytes, and files that are lower than the policy means them to be.
//! `mls label`, `mls protect` and `mls doctor` warn of these.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustc_hash::{FxHashMap, FxHashSet};

use super::git::Repository;
use super::locate::ResolvedPath;
use super::survey::Survey;
use crate::label::Label;
use crate::provenance::Kind;
use crate::text::Text;
use crate::tree::Tree;

/// How many warnings of one kind are given, and how many files one warning names.
const MAX_SHOWN: usize = 20;
const MAX_NAMED: usize = 3;

/// A repository, the label of its Git directory, and what it tracks.
type Tracker = (Repository, Label, FxHashSet<Vec<u8>>);

fn tracker_at(tree: &Tree, top: &Path) -> Option<Tracker> {
    let repository = Repository::at(top)?;
    let label = ResolvedPath::at(tree, &repository.directory).ok()?.object.info.label.clone()?;
    let tracked = repository.tracked();
    Some((repository, label, tracked))
}

/// A line for each finding about these entries of a survey, which have the labels that come with them.
pub fn warnings<'a>(tree: &Tree, survey: &Survey, labels: impl Iterator<Item = (usize, &'a Label)>) -> Vec<String> {
    let (mut too_low, mut linked) = (Vec::new(), Vec::new());
    let mut trackers = FxHashMap::<PathBuf, Option<Tracker>>::default();
    let mut in_git = BTreeMap::<PathBuf, (Label, Vec<Text>)>::new();
    for (index, label) in labels {
        let (info, name) = (&survey.entries[index].info, || survey.name(tree, index));
        let rules = &info.place.rules;
        if let Some(rule) = rules.label().filter(|rule| !label.dominates(rule)) {
            let (name, wanted) = (name(), label.join(rule));
            too_low.push(format!(
                "{name} is at {label}, below its rule's {rule}: before you put a secret there, run `mls label {wanted} {name}`"
            ));
        }
        // A session labels a file before it links it, and the tree remembers each name that it gives.
        if info.has_other_links && info.owner().is_none() && (!label.is_lowest() || rules.is_readonly) {
            linked.push(format!(
                "{0} has another hard link, and a rule or a remembered label holds for one name only: \
                 list them with `find DIR -samefile {0}`, and label or remove the others",
                name()
            ));
        }
        if info.kind != Kind::File || label.is_lowest() {
            continue;
        }
        let path = survey.path(index);
        for (top, rest) in path.ancestors().skip(1).filter_map(|top| Some((top, path.strip_prefix(top).ok()?))) {
            if !trackers.contains_key(top) {
                trackers.insert(top.to_owned(), tracker_at(tree, top));
            }
            if let Some((repository, its, tracked)) = &trackers[top]
                && !its.dominates(label)
                && tracked.contains(rest.as_os_str().as_bytes())
            {
                let (needed, names) = in_git.entry(repository.directory.clone()).or_insert((its.clone(), Vec::new()));
                *needed = needed.join(label);
                names.push(name());
            }
        }
    }
    let in_git = in_git.into_iter().map(|(directory, (needed, names))| {
        let more = names.len().checked_sub(MAX_NAMED).filter(|&more| more > 0).map(|more| format!(" and {more} more"));
        let named: Vec<_> = names.iter().take(MAX_NAMED).map(Text::to_string).collect();
        format!(
            "the lower Git repository {0} tracks {1}{2}, so `git show` gives the bytes to lower sessions: \
             run `mls label -R {needed} {0}`, or use `git rm --cached`, rewrite the history and change the secret",
            tree.name_of(&directory),
            named.join(", "),
            more.unwrap_or_default()
        )
    });
    [in_git.collect(), linked, too_low].into_iter().flat_map(shortened).collect()
}

fn shortened(mut lines: Vec<String>) -> Vec<String> {
    let left_out = lines.split_off(lines.len().min(MAX_SHOWN)).len();
    lines.extend((left_out > 0).then(|| format!("the same holds for {left_out} more")));
    lines
}
