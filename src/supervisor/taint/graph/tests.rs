use super::*;
use proptest::prelude::*;

fn edge(from: Slot, to: Slot) -> Edge {
    Edge { from, to, carry: Carry::All }
}

/// The sources that reach each node, by the moves given.
fn reach(sources: &[Slot], moves: impl Iterator<Item = (Slot, Slot)>) -> FxHashMap<Slot, FxHashSet<Slot>> {
    let mut held: FxHashMap<_, FxHashSet<_>> = sources.iter().map(|&it| (it, [it].into_iter().collect())).collect();
    for (from, to) in moves {
        if let Some(content) = held.get(&from).cloned() {
            held.entry(to).or_default().extend(content);
        }
    }
    held
}

proptest! {
    #![proptest_config(crate::label::tests::seeded())]

    #[test]
    fn the_moves_left_out_change_nothing(moves in prop::collection::vec((0..46usize, 40..46usize), 0..400)) {
        let mut graph = Graph::default();
        let slots: Vec<_> = (0..46).map(|n| graph.add(if n < 40 { Role::Source } else { Role::Process })).collect();
        let moves: Vec<_> = moves.into_iter().map(|(from, to)| (slots[from], slots[to])).collect();
        moves.iter().for_each(|&(from, to)| graph.flow(&[edge(from, to)]).unwrap());
        let kept = graph.events.iter().map(|event| match event {
            Event::Flow { from, to } => (*from, *to),
            other => panic!("{other:?}"),
        });
        prop_assert_eq!(reach(&slots[..40], kept), reach(&slots[..40], moves.into_iter()));
    }
}

#[test]
fn a_long_conversation_stops_adding_to_the_journal() {
    let mut graph = Graph::default();
    let server = graph.add(Role::Process);
    let clients: Vec<_> = (0..50).map(|_| (graph.add(Role::Source), graph.add(Role::Process))).collect();
    let mut rounds = (0..100).map(|_| {
        for &(file, client) in &clients {
            graph.flow(&[edge(file, client), edge(client, server), edge(server, client)]).unwrap();
        }
        std::mem::take(&mut graph.events).len()
    });
    assert!(rounds.next().unwrap() > 100);
    assert_eq!(rounds.last(), Some(0));
}

#[test]
fn a_seal_that_would_get_out_moves_nowhere() {
    let mut graph = Graph::default();
    let [diary, reader, network] = [Role::Source, Role::Process, Role::Channel].map(|role| graph.add(role));
    graph.holder(diary).seal = "1 3".parse().ok();
    graph.holder(network).is_barred = true;
    graph.keep_open(edge(reader, network));
    assert_eq!(graph.flow(&[edge(diary, reader)]), Err(Barred(network)));
    assert_eq!(graph.holder(reader).seal, None);
    graph.close(edge(reader, network));
    assert_eq!(graph.flow(&[edge(diary, reader)]), Ok(()));
    assert_eq!(graph.flow(&[edge(reader, network)]), Err(Barred(network)));
}
