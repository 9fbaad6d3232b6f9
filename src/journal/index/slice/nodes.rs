//! The lines that a process, a channel, a read or a version needs.

use anyhow::Result;

use super::{Need, Purpose, SessionNode, Slicer};
use crate::journal::index::topics::{Concern, Role, Topic};
use crate::provenance::{Content, Event, Evidence, Node, ObjectKey, SourceKind};

/// What a node is, and how much of it is in the slice.
#[derive(Default)]
pub struct NodeFacts {
    is_process: bool,
    /// The offset of its fork, and its parent.
    fork: Option<(u64, Node)>,
    /// The object that it is a version of, and the process that began it.
    version: Option<(ObjectKey, Node)>,
    /// The offset of the version's end, its hashes, and the node that it is a copy of.
    finish: Option<(u64, Content, Option<Node>)>,
    reads: Vec<(u64, ObjectKey, SourceKind)>,
    /// The flows into it before this offset are in the slice, with what they carried.
    content_before: u64,
    /// Those out of it after this offset are, with what they reached.
    reached_after: Option<u64>,
}

impl Slicer<'_> {
    fn facts(&mut self, node: SessionNode) -> Result<&mut NodeFacts> {
        let mut facts = NodeFacts::default();
        if !self.nodes.contains_key(&node) {
            for (offset, record) in self.include_all(Topic::Node(node.0, node.1), Role::Facts)?.into_iter().rev() {
                match record.event {
                    Event::Fork { parent, .. } => (facts.is_process, facts.fork) = (true, Some((offset, parent))),
                    Event::Exec { .. } => facts.is_process = true,
                    Event::Create { by, object, .. } | Event::Write { by, object, .. } => {
                        facts.version = Some((object.key, by));
                    }
                    Event::Finish { content, evidence, of, .. } => {
                        facts.finish = Some((offset, content, of.filter(|_| evidence == Evidence::Copy)));
                    }
                    Event::Source { object, reading, .. } => facts.reads.push((offset, object.key, reading)),
                    _ => {}
                }
            }
        }
        Ok(self.nodes.entry(node).or_insert(facts))
    }

    /// Includes the line at `offset`, and returns the node that it is about and the one that content came from.
    pub(super) fn nodes_at(&mut self, offset: u64) -> Result<(SessionNode, Option<SessionNode>)> {
        let record = self.include(offset)?;
        let (node, from) = match Concern::of(&record) {
            Concern::Node { node, from } | Concern::Flow { to: node, from } => (node, from),
            Concern::Use { node, .. } => (node, None),
            _ => anyhow::bail!("the line at byte {offset} is about no node"),
        };
        Ok(((record.by, node), from.map(|from| (record.by, from))))
    }

    /// The hashes of a version, if it was finished before this offset.
    pub(super) fn finished(&mut self, version: SessionNode, before: u64) -> Result<Option<Content>> {
        Ok(self.facts(version)?.finish.filter(|&(at, ..)| at < before).map(|(_, content, _)| content))
    }

    pub(super) fn commands(&mut self, node: SessionNode) -> Result<()> {
        let NodeFacts { is_process, fork, version, .. } = *self.facts(node)?;
        let starter = fork.map(|(_, parent)| parent).or(version.map(|(_, by)| by));
        starter.inspect(|&starter| self.need(Need::Commands((node.0, starter))));
        // A flow does not change what a process runs. Anything else is named after its last writer.
        if !is_process {
            for offset in self.index.store.all(Topic::Node(node.0, node.1), Role::Into)? {
                self.nodes_at(offset)?.1.inspect(|&from| self.need(Need::Commands(from)));
            }
        }
        Ok(())
    }

    pub(super) fn content(&mut self, node: SessionNode, before: u64) -> Result<()> {
        let facts = self.facts(node)?;
        let reads = std::mem::take(&mut facts.reads);
        let NodeFacts { fork, version, finish, content_before, .. } = *facts;
        let session = node.0;
        reads.into_iter().try_for_each(|(offset, key, reading)| self.read(key, offset, reading))?;
        fork.inspect(|&(offset, parent)| self.need(Need::Content((session, parent), offset)));
        if self.purpose != Purpose::Odi && (fork.is_some() || version.is_some()) {
            self.need(Need::Commands(node));
        }
        if let Some((key, _)) = version {
            self.version_of(key)?;
        }
        if let Some((at, _, Some(of))) = finish {
            self.need(Need::Content((session, of), at));
            // A copy holds its source and nothing else, however much `cp -r` had read by then.
            let is_source = !self.index.store.all(Topic::Node(session, of), Role::Facts)?.is_empty();
            if at < before && is_source && self.actor(session)? && self.purpose != Purpose::Evidence {
                return Ok(());
            }
        }
        // Whether a version counts as an edit depends on all of it, and bears on each of its states.
        let before = if version.is_some() { u64::MAX } else { before.max(content_before) };
        self.facts(node)?.content_before = before;
        for offset in
            self.index.store.latest(Topic::Node(session, node.1), Role::Into, content_before..before, usize::MAX)?
        {
            self.nodes_at(offset)?.1.inspect(|&from| self.need(Need::Content(from, offset)));
        }
        Ok(())
    }

    pub(super) fn reached(&mut self, node: SessionNode, after: u64) -> Result<()> {
        let facts = self.facts(node)?;
        let (version, done) = (facts.version, facts.reached_after.unwrap_or(u64::MAX));
        facts.reached_after = Some(after.min(done));
        // A trace lists objects by the number of steps to them, so each state on the way counts.
        self.need(Need::Content(node, u64::MAX));
        version.inspect(|&(key, _)| self.need(Need::Products(key)));
        for offset in self.index.store.latest(Topic::Node(node.0, node.1), Role::Uses, after..done, usize::MAX)? {
            let (to, _) = self.nodes_at(offset)?;
            self.need(Need::Reached(to, offset));
        }
        Ok(())
    }
}
