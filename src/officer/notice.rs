//! Leaves word for the user of what a run of `odef` gave back.

use std::cmp::Reverse;

use anyhow::Result;
use indexmap::IndexMap;

use super::apply::Applied;
use super::survey::Survey;
use crate::downgrade::ItemOutcome;
use crate::label::Label;
use crate::provenance::{DowngradeRequest, Id, Kind};
use crate::text::Text;
use crate::tree::Tree;
use crate::tree::notices::Notice;

const MAX_PLACES: usize = 5;

pub(super) fn leave(
    tree: &Tree,
    survey: &Survey,
    applied: &Applied,
    run: Id,
    request: &DowngradeRequest,
) -> Result<()> {
    let Applied { items, plan, .. } = applied;
    let mut notice = Notice { run, clearance: request.clearance.clone(), files: 0, sealed: 0, places: Vec::new() };
    // By the entry at the top of the tree that holds them, or else by the root: how many files, and their labels.
    let mut places = IndexMap::<usize, (usize, Label)>::new();
    for &index in plan.order.iter().filter(|&&index| survey.entries[index].info.kind != Kind::Directory) {
        let Some(ItemOutcome::Lowered { to, rule, .. }) = &plan.outcomes[index] else { continue };
        notice.files += 1;
        notice.sealed += usize::from(rule.seals());
        let is_top = |&above: &usize| {
            let parent = survey.entries[above].parent;
            parent.is_none_or(|parent| survey.entries[parent].parent.is_none() && survey.home(above).is_none())
        };
        let (count, label) = places.entry(survey.ancestors(index).skip(1).find(is_top).unwrap_or(index)).or_default();
        (*count, *label) = (*count + 1, label.join(to));
    }
    places.sort_by_key(|_, (count, _)| Reverse(*count));
    let place = |(top, (_, label)): (usize, (usize, Label))| match survey.home(top) {
        Some(home) => Some((Text::new([b"~/from-", home.name.bytes()].concat()), label)),
        None => Some((Text::of(survey.path(top)), label.join(plan.label_after(items, top)?))),
    };
    notice.places = places.into_iter().filter_map(place).take(MAX_PLACES).collect();
    if notice.files == 0 { Ok(()) } else { tree.change_notices(request.uid, |notices| notices.push(notice)) }
}
