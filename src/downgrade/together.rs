//! What is lowered together or not at all: a unit such as `.git`, and the hard links of one file.

use rustc_hash::FxHashMap;

use super::{ItemFacts, ItemOutcome, Plan, PlanItem, StayReason};
use crate::label::Label;

/// The items that `plan` lowers although another of their unit or of their names stays above `clearance`, each with
/// the reason to keep it.
pub fn torn(items: &[PlanItem], plan: &Plan, clearance: &Label) -> Vec<(usize, StayReason)> {
    let (mut units, mut links) = (FxHashMap::default(), FxHashMap::default());
    let stays = |&index: &usize| plan.label_after(items, index).is_none_or(|label| !clearance.dominates(label));
    // A directory mostly stays for the sake of an entry, and an entry that is not considered has no reason to give.
    let explains = |&index: &usize| match (&plan.outcomes[index], items[index].facts.as_deref()) {
        (Some(ItemOutcome::Stays(StayReason::NothingLowered | StayReason::PartlyLowered | StayReason::Unit(_))), _) => {
            0
        }
        (None, _) | (_, Some(ItemFacts::Directory { .. })) => 1,
        _ => 2,
    };
    for index in (0..items.len()).filter(stays) {
        if let Some(unit) = items[index].unit {
            let best = units.entry(unit).or_insert(index);
            *best = std::cmp::max_by_key(index, *best, explains);
        }
        items[index].first_link.inspect(|&first| _ = links.entry(first).or_insert(index));
    }
    let reason = |&index: &usize| {
        let of_unit = items[index].unit.and_then(|unit| units.get(&unit)).map(|&other| StayReason::Unit(other));
        let of_link = || Some(StayReason::OtherName(*links.get(&items[index].first_link?)?));
        Some((index, of_unit.or_else(of_link)?))
    };
    plan.order.iter().filter_map(reason).collect()
}
