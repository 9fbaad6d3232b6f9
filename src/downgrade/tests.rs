use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::label::tests::{any_label, label, seeded};
use crate::provenance::Evidence;

fn file(isl: Label, is_private: bool, is_derived: bool) -> ItemFacts {
    let evidence = if is_derived { Evidence::Derived } else { Evidence::Copy };
    let public_isl = if is_private { Label::default() } else { isl.clone() };
    let (is_received, may_hold_upload) = (false, false);
    ItemFacts::File(FileOdi { isl, public_isl, is_received, may_hold_upload, is_private, evidence, is_derived })
}

fn link(way: &[usize], target: usize) -> ItemFacts {
    ItemFacts::Link { way: way.iter().copied().map(PathElement::Item).collect(), target: PathElement::Item(target) }
}

fn directory(moves: bool) -> ItemFacts {
    ItemFacts::Directory { attributes: Label::default(), moves }
}

/// Keeps the facts of the candidates only, as `officer::examine` does.
fn candidates(mut items: Vec<PlanItem>, request: &DowngradeRequest) -> Vec<PlanItem> {
    for item in &mut items {
        item.facts.take_if(|_| item.label.as_ref().is_none_or(|label| request.clearance.dominates(label)));
    }
    items
}

fn any_case() -> impl Strategy<Value = (Vec<PlanItem>, DowngradeRequest)> {
    let item = (0..8u8, any_label(), any_label(), any::<[bool; 2]>(), any::<[Index; 3]>());
    (proptest::collection::vec(item, 1..24), any_label(), any::<bool>()).prop_map(|(drawn, clearance, proof_only)| {
        let mut items = vec![PlanItem { parent: None, label: Some(Label::default()), ..Default::default() }];
        let (mut directories, count) = (vec![0], drawn.len() + 1);
        for (kind, label, held, [one, other], [parent, way, target]) in drawn {
            let parent = Some(*parent.get(&directories));
            let facts = match kind {
                0..=2 => Some(file(held, one, other)),
                3 | 4 => Some(link(&[way.index(count)][..usize::from(one)], target.index(count))),
                5 | 6 => {
                    directories.push(items.len());
                    Some(ItemFacts::Directory { attributes: if other { held } else { Label::default() }, moves: one })
                }
                _ => one.then_some(ItemFacts::Blocked(StayReason::Writable)),
            };
            items.push(PlanItem {
                parent,
                label: Some(label).filter(|_| kind < 7 || other),
                facts: facts.map(Box::new),
                ..Default::default()
            });
        }
        let request = DowngradeRequest { uid: 1, clearance, proof_only, ..Default::default() };
        (candidates(items, &request), request)
    })
}

fn lowered<'a>(
    items: &'a [PlanItem],
    plan: &'a Plan,
) -> impl Iterator<Item = (usize, &'a ItemFacts, &'a Label, DowngradeRule)> {
    plan.order.iter().map(|&index| match &plan.outcomes[index] {
        Some(ItemOutcome::Lowered { to, rule, .. }) => (index, items[index].facts.as_deref().unwrap(), to, *rule),
        other => panic!("{other:?} is in the order"),
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn nothing_goes_below_its_2isl_without_a_seal((items, request) in any_case()) {
        for (index, facts, to, rule) in lowered(&items, &plan(&items, &request)) {
            prop_assert_eq!(to, &items[index].label.as_ref().unwrap().meet(&request.clearance));
            match facts {
                ItemFacts::File(file) => {
                    prop_assert!(to.dominates(&file.isl) || file.is_private && rule == DowngradeRule::Private);
                    prop_assert!(!(request.proof_only && file.is_derived));
                }
                ItemFacts::Directory { attributes, .. } => prop_assert!(to.dominates(attributes)),
                other => prop_assert!(matches!(other, ItemFacts::Link { .. }), "{:?} is lowered", other),
            }
        }
    }

    #[test]
    fn no_link_ends_up_pointing_upward((items, request) in any_case()) {
        let plan = plan(&items, &request);
        for (_, facts, to, _) in lowered(&items, &plan) {
            let ItemFacts::Link { way, target } = facts else { continue };
            for point in way.iter().chain([target]) {
                let PathElement::Item(index) = point else { continue };
                prop_assert!(plan.label_after(&items, *index).is_some_and(|label| to.dominates(label)));
            }
        }
    }

    #[test]
    fn planning_twice_is_planning_once((items, request) in any_case()) {
        let first = plan(&items, &request);
        let after = (0..items.len()).map(|index| PlanItem { label: first.label_after(&items, index).cloned(), ..items[index].clone() });
        prop_assert_eq!(plan(&candidates(after.collect(), &request), &request).order, Vec::<usize>::new());
    }

    #[test]
    fn what_an_object_rests_on_comes_first((items, request) in any_case()) {
        let whole = plan(&items, &request);
        // Were the run to stop at any step, what it had lowered by then would have been right alone.
        for stop in 0..whole.order.len() {
            let mut rest = items.clone();
            whole.order[stop..].iter().for_each(|&index| rest[index].facts = Some(Box::new(ItemFacts::Blocked(StayReason::Writable))));
            prop_assert_eq!(&plan(&rest, &request).order[..], &whole.order[..stop]);
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_unit_is_torn_and_nothing_held_is_lowered((mut items, request) in any_case(), bits in any::<[u32; 3]>()) {
        for index in 1..items.len() {
            let [is_unit, is_held, is_linked] = bits.map(|bits| bits >> index & 1 == 1);
            items[index].unit = items[items[index].parent.unwrap()].unit.or(is_unit.then_some(index));
            items[index].finding = (is_held && index % 3 == 0).then(|| Box::new(Finding::Unreadable(String::new())));
            items[index].first_link = (is_linked && index % 4 == 0).then_some(0);
        }
        let plan = plan(&items, &request);
        for &index in &plan.order {
            prop_assert!(items[index].finding.is_none());
            let is_tied = |a: Option<usize>, b| a.is_some() && a == b;
            for (other, item) in items.iter().enumerate() {
                if is_tied(item.unit, items[index].unit) || is_tied(item.first_link, items[index].first_link) {
                    prop_assert!(plan.label_after(&items, other).is_some_and(|label| request.clearance.dominates(label)));
                }
            }
        }
    }
}

/// The outcomes, at a clearance of 2, of items that are all at 3.
fn outcomes(items: Vec<(Option<usize>, ItemFacts)>) -> Vec<ItemOutcome> {
    let item = |(parent, facts)| PlanItem {
        parent,
        label: Some(label("3")),
        facts: Some(Box::new(facts)),
        ..Default::default()
    };
    let request = DowngradeRequest { uid: 1, clearance: label("2"), ..Default::default() };
    plan(&items.into_iter().map(item).collect::<Vec<_>>(), &request).outcomes.into_iter().flatten().collect()
}

fn down(rule: DowngradeRule, share: bool) -> ItemOutcome {
    ItemOutcome::Lowered { to: label("2"), rule, share }
}

#[test]
fn each_row_of_the_table_decides() {
    let (low, high) = (file(label("2"), false, false), file(label("3"), false, false));
    let items = [low, high, file(label("3"), true, false), link(&[], 2), link(&[], 1), link(&[4], 0), directory(false)];
    assert_eq!(
        outcomes(items.into_iter().map(|facts| (None, facts)).collect()),
        [
            down(DowngradeRule::Isl, false),
            ItemOutcome::Stays(StayReason::Public),
            down(DowngradeRule::Private, false),
            down(DowngradeRule::Dr, false),
            ItemOutcome::Stays(StayReason::LeadsHigher(PathElement::Item(1))),
            ItemOutcome::Stays(StayReason::LeadsHigher(PathElement::Item(4))),
            down(DowngradeRule::Contents, false),
        ]
    );
}

#[test]
fn a_directory_opens_up_around_what_stays_unless_it_has_to_move() {
    let first = |moves, isl: [&str; 2]| {
        let files = isl.map(|isl| (Some(0), file(label(isl), false, false)));
        outcomes([(None, directory(moves))].into_iter().chain(files).collect()).remove(0)
    };
    assert_eq!(first(false, ["1", "2"]), down(DowngradeRule::Contents, false));
    assert_eq!(first(false, ["1", "3"]), down(DowngradeRule::Contents, true));
    assert_eq!(first(false, ["3", "3"]), ItemOutcome::Stays(StayReason::NothingLowered));
    assert_eq!(first(true, ["1", "3"]), ItemOutcome::Stays(StayReason::PartlyLowered));
}
