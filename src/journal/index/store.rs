//! The index's database: for each topic, the offsets of the journal's lines that concern it.
//!
//! Most topics have a few lines, which fit into one entry. A longer list moves, a chunk at a time, to a second table,
//! so that adding to it or finding its last line costs the same however long it is.

use std::borrow::Cow;
use std::collections::hash_map;
use std::ops::Range;

use anyhow::Result;
use redb::{Database, ReadOnlyTable, ReadableDatabase, TableDefinition};
use rustc_hash::FxHashMap;

use super::blocks::Blocks;
use super::topics::{Role, Topic};
use crate::journal::Position;

/// A topic's `chunked`, `lines` and `memo`.
const ENTRIES: TableDefinition<'_, Key, (u8, Vec<u64>, Vec<u64>)> = TableDefinition::new("entries");
/// Offsets, by topic, role and the first of them.
const CHUNKS: TableDefinition<'_, (Key, u8, u64), Vec<u64>> = TableDefinition::new("chunks");
/// The end of the last line that is indexed.
const END: TableDefinition<'_, (), (u64, u64, &str)> = TableDefinition::new("end");

/// An entry keeps no more offsets than this, and a chunk neither.
const CHUNK: usize = 128;
const ROLE_BITS: u32 = 2;

pub type Key = (u8, u64, u64);

#[derive(Clone, Default)]
struct Entry {
    /// A bit for each role that has earlier lines in chunks.
    chunked: u8,
    /// The latest lines in order: each an offset, with its role in the lowest bits.
    lines: Vec<u64>,
    memo: Vec<u64>,
}

impl Entry {
    fn offsets(&self, role: u8) -> impl DoubleEndedIterator<Item = u64> {
        self.lines.iter().filter(move |&&line| role_of(line) == role).map(|line| line >> ROLE_BITS)
    }
}

fn role_of(line: u64) -> u8 {
    (line % (1 << ROLE_BITS)) as u8
}

type Tables = (ReadOnlyTable<Key, (u8, Vec<u64>, Vec<u64>)>, ReadOnlyTable<(Key, u8, u64), Vec<u64>>);

pub struct Store {
    /// `None` until the first commit.
    tables: Option<Tables>,
    /// The entries that have changed since the last commit. Lookups see them.
    changed: FxHashMap<Key, Entry>,
    /// As of the last commit.
    pub end: Position,
    database: Database,
}

impl Store {
    pub fn open(blocks: Blocks, cache_bytes: usize) -> Result<Store> {
        let database = Database::builder().set_cache_size(cache_bytes).create_with_backend(blocks)?;
        let mut store = Store { tables: None, changed: FxHashMap::default(), end: Position::default(), database };
        store.load()?;
        Ok(store)
    }

    fn load(&mut self) -> Result<()> {
        let transaction = self.database.begin_read()?;
        let end = match transaction.open_table(END) {
            Err(redb::TableError::TableDoesNotExist(_)) => None,
            table => table?.get(())?,
        };
        if let Some((offset, lines, hash)) = end.as_ref().map(|end| end.value()) {
            self.end = Position { offset, lines, hash: hash.parse()? };
            self.tables = Some((transaction.open_table(ENTRIES)?, transaction.open_table(CHUNKS)?));
        }
        Ok(())
    }

    fn stored(tables: Option<&Tables>, key: Key) -> Result<Entry> {
        let found = tables.map(|(entries, _)| entries.get(key)).transpose()?.flatten();
        Ok(found.map(|found| found.value()).map_or_else(Entry::default, |(chunked, lines, memo)| Entry {
            chunked,
            lines,
            memo,
        }))
    }

    fn entry(&self, key: Key) -> Result<Cow<'_, Entry>> {
        let stored = || Store::stored(self.tables.as_ref(), key).map(Cow::Owned);
        self.changed.get(&key).map(Cow::Borrowed).map_or_else(stored, Ok)
    }

    fn entry_mut(&mut self, topic: Topic<'_>) -> Result<&mut Entry> {
        Ok(match self.changed.entry(topic.key()) {
            hash_map::Entry::Occupied(entry) => entry.into_mut(),
            hash_map::Entry::Vacant(entry) => {
                let stored = Store::stored(self.tables.as_ref(), *entry.key())?;
                entry.insert(stored)
            }
        })
    }

    /// Lines are added in the journal's order.
    pub fn add(&mut self, topic: Topic<'_>, role: Role, offset: u64) -> Result<()> {
        let (lines, line) = (&mut self.entry_mut(topic)?.lines, offset << ROLE_BITS | role as u64);
        if lines.last() != Some(&line) {
            lines.push(line);
        }
        Ok(())
    }

    /// What the indexer remembers of a topic from one line to the next.
    pub fn memo(&mut self, topic: Topic<'_>) -> Result<&mut Vec<u64>> {
        Ok(&mut self.entry_mut(topic)?.memo)
    }

    pub fn changed(&self) -> usize {
        self.changed.len()
    }

    /// Stores all changes, with the position that they reach, or none.
    pub fn commit(&mut self, end: Position) -> Result<()> {
        self.tables = None;
        let mut transaction = self.database.begin_write()?;
        // Otherwise the first open after a kill would read all of the database.
        transaction.set_quick_repair(true);
        {
            let (mut entries, mut chunks) = (transaction.open_table(ENTRIES)?, transaction.open_table(CHUNKS)?);
            let mut keys: Vec<_> = self.changed.keys().copied().collect();
            keys.sort_unstable();
            for (key, mut entry) in keys.into_iter().filter_map(|key| self.changed.remove_entry(&key)) {
                for role in 0..1 << ROLE_BITS {
                    if entry.lines.len() > CHUNK && entry.offsets(role).count() > CHUNK >> ROLE_BITS {
                        for chunk in Vec::from_iter(entry.offsets(role)).chunks(CHUNK) {
                            chunks.insert((key, role, chunk[0]), chunk.to_vec())?;
                        }
                        entry.chunked |= 1 << role;
                        entry.lines.retain(|&line| role_of(line) != role);
                    }
                }
                entries.insert(key, (entry.chunked, entry.lines, entry.memo))?;
            }
            transaction.open_table(END)?.insert((), (end.offset, end.lines, &*end.hash.to_string()))?;
        }
        transaction.commit()?;
        self.load()
    }

    /// The last `most` offsets in `range` that a topic has in this role, the latest first.
    pub fn latest(&self, topic: Topic<'_>, role: Role, range: Range<u64>, most: usize) -> Result<Vec<u64>> {
        let (key, role) = (topic.key(), role as u8);
        let entry = self.entry(key)?;
        let mut found: Vec<_> = entry.offsets(role).rev().filter(|offset| range.contains(offset)).take(most).collect();
        if let Some((_, chunks)) = self.tables.as_ref().filter(|_| entry.chunked & 1 << role != 0) {
            let mut chunks = chunks.range((key, role, 0)..(key, role, range.end))?;
            while found.len() < most
                && let Some((first, chunk)) = chunks.next_back().transpose()?
            {
                found.extend(chunk.value().into_iter().rev().filter(|offset| range.contains(offset)));
                if first.value().2 <= range.start {
                    break;
                }
            }
        }
        found.truncate(most);
        Ok(found)
    }

    pub fn all(&self, topic: Topic<'_>, role: Role) -> Result<Vec<u64>> {
        self.latest(topic, role, 0..u64::MAX, usize::MAX)
    }

    pub fn last_before(&self, topic: Topic<'_>, role: Role, before: u64) -> Result<Option<u64>> {
        Ok(self.latest(topic, role, 0..before, 1)?.pop())
    }
}
