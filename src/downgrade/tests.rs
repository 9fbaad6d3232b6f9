use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::label::tests::{any_label, label, seeded};
use crate::provenance::Evidence;

fn file(isl: Label, is_private: bool, is_derived: bool) -> Facts {
    let evidence = if is_derived { Evidence::Derived } else { Evidence::Copy };
    Facts::File(Holding { isl, is_private, evidence, is_derived })
}

fn link(way: &[usize], target: usize) -> Facts {
    Facts::Link { way: way.iter().copied().map(Waypoint::Item).collect(), target: Waypoint::Item(target) }
}

fn directory(moves: bool) -> Facts {
    Facts::Directory { attributes: Label::default(), moves }
}

/// Leaves the facts only of what a request concerns, as the tree does.
fn concerned(mut items: Vec<Item>, request: &Request) -> Vec<Item> {
    for item in &mut items {
        item.facts.take_if(|_| item.label.as_ref().is_none_or(|label| request.clearance.dominates(label)));
    }
    items
}

fn any_case() -> impl Strategy<Value = (Vec<Item>, Request)> {
    let item = (0..8u8, any_label(), any_label(), any::<[bool; 2]>(), any::<[Index; 3]>());
    (proptest::collection::vec(item, 1..24), any_label(), any::<bool>()).prop_map(|(drawn, clearance, proof_only)| {
        let mut items = vec![Item { parent: None, label: Some(Label::default()), facts: None }];
        let (mut directories, count) = (vec![0], drawn.len() + 1);
        for (kind, label, held, [one, other], [parent, way, target]) in drawn {
            let parent = Some(*parent.get(&directories));
            let facts = match kind {
                0..=2 => Some(file(held, one, other)),
                3 | 4 => Some(link(&[way.index(count)][..usize::from(one)], target.index(count))),
                5 | 6 => {
                    directories.push(items.len());
                    Some(Facts::Directory { attributes: if other { held } else { Label::default() }, moves: one })
                }
                _ => one.then_some(Facts::Stuck(Why::Writable)),
            };
            items.push(Item { parent, label: Some(label).filter(|_| kind < 7 || other), facts: facts.map(Box::new) });
        }
        let request = Request { uid: 1, clearance, proof_only };
        (concerned(items, &request), request)
    })
}

fn lowered<'a>(items: &'a [Item], plan: &'a Plan) -> impl Iterator<Item = (usize, &'a Facts, &'a Label, Ground)> {
    plan.order.iter().map(|&index| match &plan.outcomes[index] {
        Some(Outcome::Lowered { to, ground, .. }) => (index, items[index].facts.as_deref().unwrap(), to, *ground),
        other => panic!("{other:?} is in the order"),
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn nothing_goes_below_its_2isl_without_a_seal((items, request) in any_case()) {
        for (index, facts, to, ground) in lowered(&items, &plan(&items, &request)) {
            prop_assert_eq!(to, &items[index].label.as_ref().unwrap().meet(&request.clearance));
            match facts {
                Facts::File(file) => {
                    prop_assert!(to.dominates(&file.isl) || file.is_private && ground == Ground::Private);
                    prop_assert!(!(request.proof_only && file.is_derived));
                }
                Facts::Directory { attributes, .. } => prop_assert!(to.dominates(attributes)),
                other => prop_assert!(matches!(other, Facts::Link { .. }), "{:?} is lowered", other),
            }
        }
    }

    #[test]
    fn no_link_ends_up_pointing_upward((items, request) in any_case()) {
        let plan = plan(&items, &request);
        for (_, facts, to, _) in lowered(&items, &plan) {
            let Facts::Link { way, target } = facts else { continue };
            for point in way.iter().chain([target]) {
                let Waypoint::Item(index) = point else { continue };
                prop_assert!(plan.label_after(&items, *index).is_some_and(|label| to.dominates(label)));
            }
        }
    }

    #[test]
    fn planning_twice_is_planning_once((items, request) in any_case()) {
        let first = plan(&items, &request);
        let after = (0..items.len()).map(|index| Item { label: first.label_after(&items, index).cloned(), ..items[index].clone() });
        prop_assert_eq!(plan(&concerned(after.collect(), &request), &request).order, Vec::<usize>::new());
    }

    #[test]
    fn what_an_object_rests_on_comes_first((items, request) in any_case()) {
        let whole = plan(&items, &request);
        // Were the run to stop at any step, what it had lowered by then would have been right alone.
        for stop in 0..whole.order.len() {
            let mut rest = items.clone();
            whole.order[stop..].iter().for_each(|&index| rest[index].facts = Some(Box::new(Facts::Stuck(Why::Writable))));
            prop_assert_eq!(&plan(&rest, &request).order[..], &whole.order[..stop]);
        }
    }
}

/// The outcomes, at a clearance of 2, of items that are all at 3.
fn outcomes(items: Vec<(Option<usize>, Facts)>) -> Vec<Outcome> {
    let item = |(parent, facts)| Item { parent, label: Some(label("3")), facts: Some(Box::new(facts)) };
    let request = Request { uid: 1, clearance: label("2"), proof_only: false };
    plan(&items.into_iter().map(item).collect::<Vec<_>>(), &request).outcomes.into_iter().flatten().collect()
}

fn down(ground: Ground, share: bool) -> Outcome {
    Outcome::Lowered { to: label("2"), ground, share }
}

#[test]
fn each_row_of_the_table_decides() {
    let (low, high) = (file(label("2"), false, false), file(label("3"), false, false));
    let items = [low, high, file(label("3"), true, false), link(&[], 2), link(&[], 1), link(&[4], 0), directory(false)];
    assert_eq!(
        outcomes(items.into_iter().map(|facts| (None, facts)).collect()),
        [
            down(Ground::Isl, false),
            Outcome::Stays(Why::Public),
            down(Ground::Private, false),
            down(Ground::Dr, false),
            Outcome::Stays(Why::Behind(Waypoint::Item(1))),
            Outcome::Stays(Why::Behind(Waypoint::Item(4))),
            down(Ground::Contents, false),
        ]
    );
}

#[test]
fn a_directory_opens_up_around_what_stays_unless_it_has_to_move() {
    let first = |moves, isl: [&str; 2]| {
        let files = isl.map(|isl| (Some(0), file(label(isl), false, false)));
        outcomes([(None, directory(moves))].into_iter().chain(files).collect()).remove(0)
    };
    assert_eq!(first(false, ["1", "2"]), down(Ground::Contents, false));
    assert_eq!(first(false, ["1", "3"]), down(Ground::Contents, true));
    assert_eq!(first(false, ["3", "3"]), Outcome::Stays(Why::NothingLowered));
    assert_eq!(first(true, ["1", "3"]), Outcome::Stays(Why::PartlyLowered));
}
