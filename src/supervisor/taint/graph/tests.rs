use super::*;
use proptest::prelude::*;

/// The sources that reach each node, by the flows given.
fn reach(
    sources: &[VertexId],
    flows: impl Iterator<Item = (VertexId, VertexId)>,
) -> FxHashMap<VertexId, FxHashSet<VertexId>> {
    let mut held: FxHashMap<_, FxHashSet<_>> = sources.iter().map(|&it| (it, [it].into_iter().collect())).collect();
    for (from, to) in flows {
        if let Some(content) = held.get(&from).cloned() {
            held.entry(to).or_default().extend(content);
        }
    }
    held
}

proptest! {
    #![proptest_config(crate::label::tests::seeded())]

    #[test]
    fn the_flows_left_out_change_nothing(flows in prop::collection::vec((0..46usize, 40..46usize), 0..400)) {
        let mut graph = TaintGraph::default();
        let ids: Vec<_> = (0..46).map(|n| graph.add(if n < 40 { VertexKind::Source } else { VertexKind::Process })).collect();
        let flows: Vec<_> = flows.into_iter().map(|(from, to)| (ids[from], ids[to])).collect();
        flows.iter().for_each(|&(from, to)| graph.flow(&[Edge::all(from, to)]).unwrap());
        let kept = graph.events.iter().map(|event| match event {
            Event::Flow { from, to } => (*from, *to),
            other => panic!("{other:?}"),
        });
        prop_assert_eq!(reach(&ids[..40], kept), reach(&ids[..40], flows.into_iter()));
    }
}

#[test]
fn a_long_conversation_stops_adding_to_the_journal() {
    let mut graph = TaintGraph::default();
    let server = graph.add(VertexKind::Process);
    let clients: Vec<_> = (0..50).map(|_| (graph.add(VertexKind::Source), graph.add(VertexKind::Process))).collect();
    let mut rounds = (0..100).map(|_| {
        for &(file, client) in &clients {
            graph.flow(&[Edge::all(file, client), Edge::all(client, server), Edge::all(server, client)]).unwrap();
        }
        std::mem::take(&mut graph.events).len()
    });
    assert!(rounds.next().unwrap() > 100);
    assert_eq!(rounds.last(), Some(0));
}

#[test]
fn a_seal_that_would_get_out_moves_nowhere() {
    let mut graph = TaintGraph::default();
    let [diary, reader, network] =
        [VertexKind::Source, VertexKind::Process, VertexKind::Channel].map(|kind| graph.add(kind));
    graph.set_seal(diary, "1 3".parse().ok());
    graph.reject_seals(network);
    graph.open(Edge::all(reader, network));
    assert_eq!(graph.flow(&[Edge::all(diary, reader)]), Err(SealRejected(network)));
    assert_eq!(graph.seal(reader), None);
    graph.close(Edge::all(reader, network));
    assert_eq!(graph.flow(&[Edge::all(diary, reader)]), Ok(()));
    assert_eq!(graph.flow(&[Edge::all(reader, network)]), Err(SealRejected(network)));
}
