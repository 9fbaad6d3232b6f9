//! The index's answers against those of a full replay, and what becomes of an index that is damaged.

mod history;

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::*;
use crate::journal::line::ChainHash;
use crate::journal::replay;
use crate::journal::tests::{holding, sample};
use crate::provenance::{
    Assessment, DiskLabels, Event, GraphBuilder, Id, LineageEntry, ObjectId, ObjectKey, ObjectRef,
};
use history::{DiskFile, RandomHistory};

/// A journal that keeps its records' own times and ids, with its index.
struct Indexed {
    journal: File,
    index: File,
    hash: ChainHash,
}

impl Indexed {
    fn new() -> Indexed {
        let mut indexed = Indexed { journal: holding(b""), index: holding(b""), hash: ChainHash::FIRST };
        indexed.append([Record { time: 0, by: Id(0), event: Event::Journal { version: 1 } }]);
        indexed
    }

    fn append(&mut self, records: impl IntoIterator<Item = Record>) {
        let mut text = Vec::new();
        for record in records {
            let json = serde_json::to_vec(&record).unwrap();
            self.hash = line::write(&mut text, self.hash, &json[..json.len() - 1]);
        }
        self.journal.write_all_at(&text, self.journal.metadata().unwrap().len()).unwrap();
    }

    fn query<T>(&self, query: impl FnMut(&Index<'_>) -> Result<T>) -> T {
        Index::query(&self.journal, &self.index, query).unwrap()
    }
}

fn built(records: impl IntoIterator<Item = Record>) -> GraphBuilder {
    let mut builder = GraphBuilder::default();
    records.into_iter().for_each(|record| builder.add(record));
    builder
}

fn sliced(index: &Index<'_>, question: &Question) -> GraphBuilder {
    built(index.slice(question).unwrap().unwrap().offsets.into_iter().map(|offset| index.record(offset).unwrap()))
}

fn find(assessment: &Assessment, ObjectRef { path, key }: &ObjectRef) -> Option<ObjectId> {
    let objects = &assessment.graph.objects;
    objects.with_key(*key).or_else(|| objects.last_at(path).filter(|_| matches!(key, ObjectKey::Inode(_))))
}

fn assess(builder: GraphBuilder, files: &[DiskFile]) -> Assessment {
    let (graph, _) = builder.close();
    let mut labels = DiskLabels::new(&graph);
    for DiskFile { object: ObjectRef { path, key }, label, .. } in files {
        let by_path = || graph.objects.last_at(path).filter(|_| matches!(key, ObjectKey::Inode(_)));
        graph.objects.with_key(*key).or_else(by_path).inspect(|&object| labels.add(object, label, Some(*key), false));
    }
    Assessment::new(graph, labels)
}

/// All that a command with this purpose can print of an object.
fn answer(assessment: &Assessment, object: ObjectId, purpose: Purpose) -> Vec<String> {
    let graph = &assessment.graph;
    let odi = |object: ObjectId| {
        let (history, file) = (&graph[object], assessment.file(object).ok().filter(|_| graph[object].owner.is_some()));
        let flags = (assessment.was_opened(object), assessment.was_raised(object));
        format!("{} {:?} {:?} {flags:?} {file:?}", history.path, history.owner, history.label)
    };
    let lines = |commands: &[_]| {
        commands
            .iter()
            .map(|&command| graph.commands[crate::provenance::CommandId::index(command)].line.to_string())
            .collect::<Vec<_>>()
    };
    let entry = |LineageEntry { object, parent, commands, is_current, .. }| {
        format!("{} {parent:?} {:?} {is_current}", odi(object), lines(&commands))
    };
    match purpose {
        Purpose::Odi => vec![odi(object)],
        Purpose::Products => graph.products(&[object]).into_iter().map(entry).collect(),
        Purpose::Sources | Purpose::Evidence => {
            let writers = format!("{:?}", lines(&graph.writers(object)));
            graph.sources(object, usize::MAX).0.into_iter().map(entry).chain([writers]).collect()
        }
    }
}

fn compare(index: &Index<'_>, history: &RandomHistory, context: &str) {
    let (files, owned) = (&history.files, Vec::from_iter(history.owned_files()));
    let whole = assess(built(history.records.clone()), files);
    for DiskFile { object, .. } in files {
        for purpose in [Purpose::Odi, Purpose::Sources, Purpose::Products, Purpose::Evidence] {
            // A directory's xattrs, and a file without an owner, have no ODI in the journal.
            if purpose == Purpose::Odi && !owned.contains(&object.key) {
                continue;
            }
            let part = assess(
                sliced(index, &Question { purpose, objects: vec![object.clone()], ..Question::default() }),
                files,
            );
            let [found, expected] =
                [&part, &whole].map(|it| find(it, object).map(|object| answer(it, object, purpose)));
            assert_eq!(found, expected, "{context}: {purpose:?} of {object:?}");
            // An archived journal must not tell less than the truth of any object that it has evidence for.
            for &key in owned.iter().filter(|_| purpose == Purpose::Evidence) {
                let [found, expected] = [&part, &whole].map(|it| it.file(it.graph.objects.with_key(key)?).ok());
                assert!(found.is_none() || found == expected, "{context}: {key:?} is {found:?}, not {expected:?}");
            }
        }
    }
    for (session, node) in history.running_processes() {
        let question = Question { process: Some((session, node)), ..Question::default() };
        let [found, expected] = [sliced(index, &question), built(history.records.clone())].map(|builder| {
            let (state, assessment) = (builder.state_of(session, node)?, assess(builder, files));
            let (holds, objects) = assessment.sources_of_process(state);
            let named =
                objects.into_iter().map(|(object, isl)| (assessment.graph[object].path.to_string(), isl.to_string()));
            Some((holds.clone(), BTreeSet::from_iter(named)))
        });
        assert_eq!(found, expected, "{context}: process {node}");
    }
    for name in ["a/0", "b/1", "c/2"].map(Text::new) {
        let question = Question { purpose: Purpose::Sources, last_name: Some(name.clone()), ..Question::default() };
        let [found, expected] = [&assess(sliced(index, &question), files), &whole]
            .map(|it| it.graph.objects.last_named(&name).map(|object| answer(it, object, Purpose::Sources)));
        assert_eq!(found, expected, "{context}: the last named {name}");
    }
}

/// `MLS_SEEDS=100..999 cargo test --lib slice_answers` tries more histories.
#[test]
fn a_slice_answers_as_the_whole_journal_does() {
    let seeds = std::env::var("MLS_SEEDS").unwrap_or("0..40".into());
    let (first, end) = seeds.split_once("..").unwrap();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let (mut history, mut indexed) = (RandomHistory::new(seed), Indexed::new());
        for steps in [40, 10, 120] {
            let before = history.records.len();
            (0..steps).for_each(|_| history.step());
            indexed.append(history.records[before..].to_vec());
            indexed.query(|index| {
                compare(index, &history, &format!("seed {seed}, {} records", history.records.len()));
                Ok(())
            });
        }
    }
}

/// Each round reads one source, overwrites one file, saves another by renaming, and copies and removes a third.
fn daily_work(rounds: u64) -> Indexed {
    let mut indexed = Indexed::new();
    let content = format!(r#""content":{{"data":"{}"}}"#, "0".repeat(64));
    for round in 1..=rounds {
        let (saved, copy, previous) = (round << 8, round << 8 | 1, (round - 1) << 8);
        let out = if round == 1 { "create" } else { "write" };
        let events = format!(
            r#"{{"start":{{"uid":0,"user":"","label":"3","command":[],"network":false,"provenance":true}}}}
            {{"source":{{"node":2,"object":{{"path":"data/in","inode":"1"}},"label":"1","reading":"label"}}}}
            {{"flow":{{"from":2,"to":1}}}}
            {{"{out}":{{"node":3,"by":1,"object":{{"path":"out","id":"1"}},"kind":"file"}}}}
            {{"flow":{{"from":1,"to":3}}}}
            {{"finish":{{"node":3,{content},"evidence":"derived"}}}}
            {{"create":{{"node":4,"by":1,"object":{{"path":"new","id":"{saved:x}"}},"kind":"file"}}}}
            {{"flow":{{"from":1,"to":4}}}}
            {{"finish":{{"node":4,{content},"evidence":"derived"}}}}
            {{"rename":{{"by":1,"object":{{"path":"new","id":"{saved:x}"}},"to":"saved","over":{{"id":"{previous:x}"}}}}}}
            {{"create":{{"node":5,"by":1,"object":{{"path":"copy","id":"{copy:x}"}},"kind":"file"}}}}
            {{"finish":{{"node":5,{content},"evidence":"copy","of":2}}}}
            {{"remove":{{"by":1,"object":{{"path":"copy","id":"{copy:x}"}}}}}}
            {{"end":{{"status":0,"refusals":0}}}}"#
        );
        let record = |event| Record { time: round as i64, by: Id(round), event: serde_json::from_str(event).unwrap() };
        indexed.append(events.lines().map(record));
    }
    indexed
}

fn slice_of_daily_work(indexed: &Indexed, rounds: u64, purpose: Purpose) -> BTreeSet<u64> {
    let objects = [1, rounds << 8].map(|id| ObjectRef { path: Text::default(), key: ObjectKey::Id(Id(id)) });
    let question =
        Question { purpose, objects: objects.into(), last_name: Some(Text::new("copy")), ..Question::default() };
    indexed.query(|index| Ok(index.slice(&question)?.unwrap().offsets))
}

#[test]
fn a_slice_does_not_grow_with_history() {
    let (short, long) = (daily_work(20), daily_work(300));
    for purpose in [Purpose::Odi, Purpose::Sources, Purpose::Evidence] {
        assert_eq!(slice_of_daily_work(&short, 20, purpose).len(), slice_of_daily_work(&long, 300, purpose).len());
    }
    let read = Topic::Object(ObjectKey::Inode(crate::provenance::Inode(1)));
    let all = long.query(|index| index.store.all(read, Role::Uses));
    assert!(all.len() == 300 && all.is_sorted_by(|later, earlier| later > earlier));
    assert_eq!(long.query(|index| index.store.latest(read, Role::Uses, all[250]..all[9], 999)), all[10..=250]);
}

#[test]
fn an_index_that_is_damaged_in_any_way_is_made_again() {
    let indexed = daily_work(10);
    let expected = slice_of_daily_work(&indexed, 10, Purpose::Sources);
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..24 {
        let length = indexed.index.metadata().unwrap().len();
        // The blocks in use are at the start.
        let at = random.u64(..length.min(100_000));
        match round % 3 {
            0 => indexed.index.write_all_at(&[random.u8(..)], at),
            1 => indexed.index.write_all_at(&[0; 10_000], at),
            _ => indexed.index.set_len(at),
        }
        .unwrap();
        assert_eq!(slice_of_daily_work(&indexed, 10, Purpose::Sources), expected);
    }
}

#[test]
fn the_index_of_another_journal_is_not_used() {
    let Indexed { index, .. } = daily_work(10);
    for journal in [holding(&sample(3)), holding(&sample(3000)), daily_work(9).journal] {
        let mut expected = Vec::new();
        replay(&journal, |record| {
            expected.extend(
                (record.by == Id(9))
                    .then_some(record.time)
                    .filter(|_| matches!(record.event, Event::Start { .. } | Event::End { .. })),
            )
        })
        .unwrap();
        let found = Index::query(&journal, &index, |index| {
            index
                .store
                .all(Topic::Actor(Id(9)), Role::Facts)?
                .into_iter()
                .map(|offset| Ok(index.record(offset)?.time))
                .collect::<Result<Vec<_>>>()
        });
        assert_eq!(found.unwrap(), expected);
    }
}
