//! `mls archive`: puts the journal aside, and starts one with only what the tree still needs of it.
//!
//! That is the evidence of every object that exists, all of each session that may still be running, and the officers'
//! records that are about no object. The index chooses the lines, and a full replay of both journals checks its choice.

use std::fs::File;

use anyhow::{Context, Result, ensure};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::time::{ClockId, clock_gettime};

use super::inventory::{Inventory, replay_file};
use super::locate::ResolvedPath;
use crate::journal::{self, Concern, Position, Purpose, Question, replay_until};
use crate::provenance::{Assessment, DiskLabels, Event, GraphBuilder, Id, ObjectRef};
use crate::text::Text;
use crate::tree::{Asker, OfficerLock, Tree};

pub struct ArchiveResult {
    /// Where the whole journal is, relative to `.mls`.
    pub kept: Text,
    pub archived: Position,
    /// The number of lines in the new journal.
    pub lines: u64,
    /// The objects that came out otherwise in the new journal, and are therefore Public at their labels.
    pub changed: Vec<Text>,
}

/// Sessions that ended at `before` or later stay in the journal too. It is in milliseconds since 1970.
pub fn archive((tree, lock): (&Tree, &OfficerLock), officer: Text, before: i64) -> Result<ArchiveResult> {
    let mut next = tree.next_journal(lock, "archive")?;
    // The survey may miss what sessions make or move while it runs, so they are kept whole.
    let surveyed_at = journal::settled(&next.old)?.len();
    ensure!(surveyed_at > 0, "the journal is empty, so there is nothing to archive");
    let objects = existing(tree, &Inventory::load(tree)?);
    let chosen = tree.query_index(Asker::Officer, |index| {
        let (lines, ended) = recent(&next.old, index.end.offset, (surveyed_at, before))?;
        let question = Question { purpose: Purpose::Evidence, objects: objects.clone(), lines, ..Question::default() };
        Ok(index.slice(&question)?.map(|slice| (slice.offsets, ended, index.end)))
    })?;
    let (offsets, ended, end) = chosen.flatten().context("the journal's index cannot be used: -v says why")?;

    let mut whole = GraphBuilder::default();
    replay_until(&next.old, Position::default(), end.offset, |line, record| {
        whole.add(record);
        if line.offset == 0 || offsets.contains(&line.offset) { next.writer.copy(line.text) } else { Ok(()) }
    })?;
    next.writer.sync()?;
    let changed = changed(objects, whole, replay_file(&next.file)?);
    changed.iter().try_for_each(|object| next.writer.record(Event::Missing { object: object.clone() }))?;

    let (kept, mut result) = (next.kept(), (end, 0));
    next.install(|old, length, new| {
        let rest = replay_until(old, end, length, |line, record| {
            ensure!(!ended.contains(&record.by), "a session that seemed dead is running: run this again");
            new.copy(line.text)
        })?;
        let (kept, hash, ended) = (kept.clone(), rest.end.hash.to_string(), ended.iter().copied().collect());
        new.record(Event::Archived { officer, kept, hash, ended })?;
        result = (rest.end, new.lines());
        Ok(())
    })?;
    // This makes the index again, which gives the old one's space back.
    tree.query_index(Asker::Officer, |_| Ok(()))?;
    let changed = changed.into_iter().map(|object| object.path).collect();
    Ok(ArchiveResult { kept, archived: result.0, lines: result.1, changed })
}

/// The journal's objects that are on the disk.
fn existing(tree: &Tree, inventory: &Inventory) -> Vec<ObjectRef> {
    let (graph, indices) = (inventory.graph(), 0..inventory.survey.entries.len());
    let is_there = |path: &Text| path.as_path().is_absolute() && ResolvedPath::at(tree, path.as_path()).is_ok();
    let outside = graph.objects.ids().filter(|&object| is_there(&graph[object].path));
    let objects = indices.filter_map(|index| inventory.object_at(index)).chain(outside);
    objects.map(|object| ObjectRef { path: graph[object].path.clone(), key: graph[object].key }).collect()
}

/// The offsets of the lines that stay whatever they are about, and the sessions that died without an `End`.
///
/// Nothing says whether a session without an `End` is running, unless the machine has started since its last record.
/// If the clock misleads us there, the session's later records are ignored, and what it writes has no evidence.
fn recent(journal: &File, length: u64, (offset, time): (u64, i64)) -> Result<(Vec<u64>, FxHashSet<Id>)> {
    let (mut kept, mut running) = (Vec::new(), FxHashMap::<Id, (Vec<u64>, i64)>::default());
    replay_until(journal, Position::default(), length, |line, record| {
        let is_recent = line.offset >= offset || record.time >= time;
        if matches!(record.event, Event::Start { .. }) {
            running.entry(record.by).or_default();
        }
        match (Concern::of(&record), running.get_mut(&record.by)) {
            (Concern::Framing, _) => {}
            (Concern::Standalone, _) | (Concern::Actor(_), None) => kept.push(line.offset),
            (_, None) => kept.extend(is_recent.then_some(line.offset)),
            (_, Some((lines, last))) => {
                lines.push(line.offset);
                *last = if is_recent { i64::MAX } else { record.time };
            }
        }
        match &record.event {
            Event::End { .. } => kept.extend(running.remove(&record.by).filter(|_| is_recent).unwrap_or_default().0),
            Event::Archived { ended, .. } => ended.iter().for_each(|session| drop(running.remove(session))),
            _ => {}
        }
        Ok(())
    })?;
    let booted = (clock_gettime(ClockId::Realtime).tv_sec - clock_gettime(ClockId::Boottime).tv_sec - 1) * 1000;
    let ended = running.extract_if(|_, (_, last)| *last < booted).map(|(session, _)| session).collect();
    kept.extend(running.into_values().flat_map(|(lines, _)| lines));
    Ok((kept, ended))
}

/// The objects of which the two journals say different things. There are none unless the index has a fault, or a
/// search for edits by rename ran out of its budget in one of them.
fn changed(mut objects: Vec<ObjectRef>, old: GraphBuilder, new: GraphBuilder) -> Vec<ObjectRef> {
    let assessments = [old, new].map(|builder| {
        let (graph, _) = builder.close();
        let labels = DiskLabels::new(&graph);
        Assessment::new(graph, labels)
    });
    objects.retain(|ObjectRef { key, .. }| {
        let [old, new] = assessments.each_ref().map(|it| {
            let object = it.graph.objects.with_key(*key)?;
            let evidence = it.graph[object]
                .owner
                .map(|owner| (owner, it.file(object), (!it.graph.is_file(object)).then(|| it.attributes(object))));
            Some((evidence, it.was_raised(object), it.was_opened(object), &it.graph[object].label))
        });
        old != new
    });
    objects
}
