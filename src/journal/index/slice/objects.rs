//! The lines that an object needs: what is known of it under each of its keys and names, and its versions.

use std::rc::Rc;

use anyhow::Result;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Need, Purpose, Slicer};
use crate::journal::index::topics::{Concern, Role, Topic, ancestors};
use crate::provenance::{Event, Kind, ObjectKey, Record, SourceKind};
use crate::text::Text;

/// The objects that a line names, each with a path that it had or got.
fn named(record: &Record) -> Vec<(ObjectKey, &Text)> {
    let (Concern::Use { object, .. } | Concern::Object(object)) = Concern::of(record) else { return Vec::new() };
    let mut named = vec![(object.key, &object.path)];
    if let Event::Rename { to, over, .. } = &record.event {
        named.extend([object.key].iter().chain(over).map(|&key| (key, to)));
    }
    named
}

impl Slicer<'_> {
    /// Includes the facts of an object, and returns the keys that may stand for it. One without an id is also
    /// identified by its path, so that takes in every such object that has shared a path with it.
    pub(super) fn object(&mut self, key: ObjectKey) -> Result<Rc<[ObjectKey]>> {
        if let Some(aliases) = self.aliases.get(&key) {
            return Ok(aliases.clone());
        }
        let (mut keys, mut searched) = (indexmap::IndexSet::from([key]), FxHashSet::default());
        let (mut next, mut acting_on_latest) = (0, Vec::new());
        while let Some(&key) = keys.get_index(next) {
            next += 1;
            let mut lines = self.include_all(Topic::Object(key), Role::Facts)?;
            // Repeated uses are not among the facts, but the last one has the last word on the path.
            if let Some(last) = self.index.store.last_before(Topic::Object(key), Role::Uses, u64::MAX)?
                && matches!(key, ObjectKey::Inode(_))
            {
                lines.insert(0, (last, self.include(last)?));
            }
            for (offset, record) in lines.iter().rev() {
                match &record.event {
                    Event::Create { kind, .. } => _ = self.created.insert(key, *kind == Kind::File),
                    Event::Relabel { .. } | Event::Release { .. } => acting_on_latest.push(*offset),
                    Event::Rename { object, over: Some(over), .. } if object.key == key => {
                        acting_on_latest.push(*offset);
                        self.replacing.entry(key).or_default().push((*over, *offset));
                    }
                    _ => {}
                }
                for (_, path) in named(record).into_iter().filter(|&(its, _)| its == key) {
                    if matches!(key, ObjectKey::Inode(_)) && searched.insert((key, path.clone())) {
                        for path in self.moved(path, *offset, true)? {
                            keys.extend(self.ownerless_at(&path)?);
                        }
                    }
                }
            }
        }
        let keys: Rc<[_]> = keys.into_iter().collect();
        for &key in keys.iter() {
            self.aliases.insert(key, keys.clone());
            if self.purpose == Purpose::Evidence {
                self.need(Need::Answer(key));
            }
            // Without the version that was the latest then, such a line would act on an earlier one.
            for &offset in &acting_on_latest {
                let version = self.index.store.last_before(Topic::Object(key), Role::Into, offset)?;
                version.map(|version| self.include(version)).transpose()?;
            }
        }
        Ok(keys)
    }

    /// The paths that renames of directories can have given to what was at `path` at `offset`, or else those from which
    /// they can have brought something there. `path` is among them.
    fn moved(&mut self, path: &Text, offset: u64, is_forward: bool) -> Result<Vec<Text>> {
        let (mut waiting, mut found) = (vec![(path.clone(), offset)], FxHashMap::default());
        while let Some((path, at)) = waiting.pop() {
            let done = found.entry(path.clone()).or_insert(if is_forward { u64::MAX } else { 0 });
            let range = if is_forward { at..*done } else { *done..at };
            if range.is_empty() {
                continue;
            }
            *done = at;
            for directory in ancestors(path.bytes()) {
                for offset in self.index.store.latest(Topic::Path(directory), Role::Moves, range.clone(), usize::MAX)? {
                    let Event::Rename { object, to, .. } = self.include(offset)?.event else { continue };
                    let (here, there) = if is_forward { (object.path, to) } else { (to, object.path) };
                    if here.bytes() == directory {
                        let path = Text::new([there.bytes(), &path.bytes()[directory.len()..]].concat());
                        waiting.push((path, offset + u64::from(is_forward)));
                    }
                }
            }
        }
        Ok(found.into_keys().collect())
    }

    /// The keys of the objects without an id that can ever have been at `path`.
    pub(super) fn ownerless_at(&mut self, path: &Text) -> Result<Vec<ObjectKey>> {
        if let Some(keys) = self.ownerless.get(path) {
            return Ok(keys.clone());
        }
        let mut keys = Vec::new();
        for path in self.moved(path, u64::MAX, false)? {
            for (_, record) in self.include_all(Topic::Path(path.bytes()), Role::Facts)? {
                let here =
                    named(&record).into_iter().filter(|&(key, its)| matches!(key, ObjectKey::Inode(_)) && *its == path);
                keys.extend(here.map(|(key, _)| key));
            }
        }
        keys.dedup();
        self.ownerless.insert(path.clone(), keys.clone());
        Ok(keys)
    }

    /// The objects among which is the latest one whose last name was `path`.
    pub(super) fn last_named(&mut self, path: &Text) -> Result<Vec<ObjectKey>> {
        let (mut keys, mut before) = (self.ownerless_at(path)?, u64::MAX);
        // An object may come to a path later than a younger one did, so the search goes on while they are older.
        let mut youngest = 0;
        while let Some(offset) = self.index.store.last_before(Topic::Path(path.bytes()), Role::Into, before)?
            && offset >= youngest
        {
            before = offset;
            for (key, _) in named(&self.include(offset)?).into_iter().filter(|&(_, its)| its == path) {
                keys.push(key);
                let facts = self.include_all(Topic::Object(key), Role::Facts)?;
                let sets_path = |record: &Record| {
                    !matches!(record.event, Event::Link { .. } | Event::Step(_) | Event::Skip { .. })
                        && named(record).first().is_some_and(|&(its, _)| its == key)
                };
                // The builder ignores a session whose start was lost, so only another can settle the question.
                if let Some((_, last)) = facts.iter().find(|(_, record)| sets_path(record))
                    && named(last).iter().rfind(|(its, _)| *its == key) == Some(&(key, path))
                    && self.actor(last.by)?
                {
                    youngest = youngest.max(facts.last().map_or(0, |&(first, _)| first));
                }
            }
        }
        Ok(keys)
    }

    pub(super) fn answer(&mut self, key: ObjectKey) -> Result<()> {
        self.object(key)?;
        let is_file = self.created.get(&key) == Some(&true);
        if is_file && let Some(latest) = self.index.store.last_before(Topic::Object(key), Role::Into, u64::MAX)? {
            let (version, _) = self.nodes_at(latest)?;
            let is_finished = self.finished(version, u64::MAX)?.is_some();
            if is_finished {
                self.need(Need::Content(version, u64::MAX));
            }
            // An unfinished version may have kept any earlier one.
            if is_finished || self.purpose == Purpose::Odi {
                return Ok(());
            }
        }
        if self.purpose != Purpose::Odi {
            self.need(Need::Versions(key));
        }
        Ok(())
    }

    pub(super) fn versions(&mut self, key: ObjectKey) -> Result<()> {
        for &key in self.object(key)?.iter() {
            for offset in self.index.store.all(Topic::Object(key), Role::Into)? {
                let (version, _) = self.nodes_at(offset)?;
                self.need(Need::Content(version, u64::MAX));
            }
        }
        Ok(())
    }

    pub(super) fn version_before(&mut self, key: ObjectKey, before: u64) -> Result<()> {
        for &key in self.object(key)?.iter() {
            if let Some(offset) = self.index.store.last_before(Topic::Object(key), Role::Into, before)? {
                let (version, _) = self.nodes_at(offset)?;
                self.need(Need::Content(version, before));
            }
        }
        Ok(())
    }

    /// Some content of this object is in the slice.
    fn was_read(&mut self, key: ObjectKey) -> Result<()> {
        self.object(key)?;
        self.read.insert(key);
        for offset in self.replaced.remove(&key).unwrap_or_default() {
            self.need(Need::Replaced(key, offset));
        }
        if self.purpose != Purpose::Odi {
            self.need(Need::Answer(key));
        }
        Ok(())
    }

    /// A version of this object is in the slice. If it was renamed over a file that it was made from, it holds that
    /// file. One that nothing in the slice has read is left out, or a file that is saved by renaming would bring in
    /// all that ever had its name.
    pub(super) fn version_of(&mut self, key: ObjectKey) -> Result<()> {
        self.was_read(key)?;
        for &key in self.object(key)?.iter() {
            for (over, offset) in self.replacing.remove(&key).unwrap_or_default() {
                if self.read.contains(&over) || matches!(over, ObjectKey::Inode(_)) {
                    self.need(Need::Replaced(over, offset));
                } else {
                    self.replaced.entry(over).or_default().push(offset);
                }
            }
        }
        Ok(())
    }

    /// Includes the versions among which the builder finds those that the read at `offset` returned.
    pub(super) fn read(&mut self, key: ObjectKey, offset: u64, reading: SourceKind) -> Result<()> {
        if matches!(reading, SourceKind::Names | SourceKind::ShellNames) {
            return Ok(());
        }
        self.was_read(key)?;
        let mut before = if self.created.contains_key(&key) && reading != SourceKind::Label { offset } else { 0 };
        while let Some(begun) = self.index.store.last_before(Topic::Object(key), Role::Into, before)? {
            before = begun;
            let (version, _) = self.nodes_at(begun)?;
            let finished = self.finished(version, offset)?;
            match reading {
                SourceKind::Version(read) if !finished.is_some_and(|it| read.is_unchanged_from(&it)) => continue,
                SourceKind::Program if finished.is_none() => break,
                _ => self.need(Need::Content(version, offset)),
            }
            match reading {
                SourceKind::Text => {}
                // After a gap, a program may be another version than the latest on record.
                SourceKind::Program if self.has_gaps => break,
                _ => return Ok(()),
            }
        }
        // A trace goes on from a read of an unknown version to all of them.
        if self.purpose != Purpose::Odi {
            self.need(Need::Versions(key));
        }
        Ok(())
    }

    pub(super) fn products(&mut self, key: ObjectKey) -> Result<()> {
        self.need(Need::Answer(key));
        for &key in self.object(key)?.iter() {
            for offset in self.index.store.all(Topic::Object(key), Role::Uses)? {
                let (node, _) = self.nodes_at(offset)?;
                self.need(Need::Reached(node, offset));
            }
        }
        Ok(())
    }
}
