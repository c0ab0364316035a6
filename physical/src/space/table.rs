//! A sparse array of pages at fixed places, under a radix tree of checksums and summaries.
//!
//! Every page has two *sides*, and each checkpoint writes the one that the last did not use. So the
//! tables that account for space need none, and a full device can always record that it has freed
//! or shared a block. A page of zeros is not stored, so formatting writes no table.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use super::recover::{Leaves, LostNodes, Recovery};
use foldhash::fast::FixedState;
use loris_interface::{Error, Result};

use crate::BLOCK;
use crate::checksum::{Checksum, checksum};
use crate::disk::{Disk, Flaw, Places, Remedy, Sight};

pub(crate) const PAGE_WORDS: usize = BLOCK / 8;
pub(crate) type Page = [u64; PAGE_WORDS];

pub(super) const FANOUT_BITS: usize = 7;
const FANOUT: u64 = 1 << FANOUT_BITS;
const CLEAN_PAGES_MAX: usize = 512;
const WHAT: &str = "a page of a space table";

/// What a parent knows of a page and of all below it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Entry {
    checksum: Checksum,
    side: bool,
    /// The sum of the leaves' totals. If it is zero, so are they, and nothing is stored.
    pub(crate) total: u64,
    /// The lowest of the leaves' ranks.
    pub(crate) rank: u32,
}

impl Entry {
    pub(crate) fn to_words(self) -> [u64; 4] {
        let sum = u128::from_le_bytes(self.checksum);
        [sum as u64, (sum >> 64) as u64, self.total, u64::from(self.rank) | u64::from(self.side) << 32]
    }

    pub(crate) fn from_words([low, high, total, rest]: [u64; 4]) -> Self {
        let checksum = (u128::from(high) << 64 | u128::from(low)).to_le_bytes();
        Self { checksum, side: rest >> 32 != 0, total, rank: rest as u32 }
    }
}

/// A page: its level, 0 for a leaf, and its index within that level.
pub(super) type PageId = (usize, u64);
/// A place in the order of an audit: how far below the top, and the index within that level.
pub(crate) type Position = (usize, u64);

/// Where the pages of one table lie.
#[derive(Clone, Debug)]
pub(crate) struct Shape {
    /// The pages of each level, numbered across all levels.
    levels: Vec<Range<u64>>,
    pages: u64,
    twins: [u64; 2],
}

impl Shape {
    /// A table whose first twin starts at block `start`, and whose second ends at `end`.
    pub(crate) fn new(leaves: u64, start: u64, end: u64) -> Self {
        let (mut levels, mut pages, mut count) = (Vec::new(), 0, leaves);
        loop {
            levels.push(pages..pages + count);
            pages += count;
            if count == 1 {
                return Self { levels, pages, twins: [start, end - 2 * pages] };
            }
            count = count.div_ceil(FANOUT);
        }
    }

    pub(crate) fn between_twins(&self) -> Range<u64> {
        self.twins[0] + 2 * self.pages..self.twins[1]
    }

    pub(super) fn top(&self) -> usize {
        self.levels.len() - 1
    }

    pub(super) fn width(&self, level: usize) -> u64 {
        self.levels[level].end - self.levels[level].start
    }

    fn places(&self, (level, index): PageId, side: bool) -> Places {
        Places::twins(self.twins).skip(u64::from(side) * self.pages + self.levels[level].start + index)
    }
}

/// What [`Table::audit`] found in one page.
pub(crate) struct Audited {
    pub(crate) next: Position,
    /// What is still wrong with its copies.
    pub(crate) flaw: Option<Flaw>,
    /// Its parent's summary of it is true.
    pub(crate) summarised: bool,
}

/// A leaf that does not hold what it should.
pub(super) struct Difference {
    pub(super) leaf: u64,
    pub(super) old: Arc<Page>,
    pub(super) new: Arc<Page>,
}

pub(crate) struct Table {
    disk: Arc<Disk>,
    pub(super) shape: Shape,
    /// The total and the rank of a leaf.
    pub(super) summarise: fn(&Page) -> (u64, u32),
    /// Like every entry, it describes the table as it was last sealed.
    pub(super) root: Entry,
    /// The root's total, brought up to date by a recovery. The owner counts its own changes.
    pub(super) total: u64,
    pub(super) recovery: Recovery,
    /// With each page, all those above it. So no page that has to be read is above a changed one.
    pub(super) dirty: BTreeMap<PageId, Arc<Page>>,
    /// What the last seal wrote, until the checkpoint before is released.
    pub(super) sealed: BTreeMap<PageId, Arc<Page>>,
    pub(super) clean: HashMap<PageId, Arc<Page>, FixedState>,
    zeros: Arc<Page>,
}

impl Table {
    pub(super) fn new(
        disk: Arc<Disk>,
        shape: Shape,
        root: Entry,
        summarise: fn(&Page) -> (u64, u32),
        recovery: Recovery,
    ) -> Self {
        let (dirty, clean, zeros) = (BTreeMap::new(), HashMap::default(), Arc::new([0; PAGE_WORDS]));
        Self {
            disk,
            shape,
            summarise,
            root,
            total: root.total,
            recovery,
            dirty,
            sealed: BTreeMap::new(),
            clean,
            zeros,
        }
    }

    pub(super) fn dirty_pages(&self) -> u64 {
        self.dirty.len() as u64
    }

    pub(super) fn is_dirty(&self, leaf: u64) -> bool {
        self.dirty.contains_key(&(0, leaf))
    }

    /// Whether a leaf is known to be all zeros, without reading it.
    pub(super) fn is_blank(&mut self, leaf: u64) -> Result<bool> {
        Ok(self.entry((0, leaf))?.total == 0 && !self.is_dirty(leaf))
    }

    pub(crate) fn leaf(&mut self, leaf: u64) -> Result<Arc<Page>> {
        self.page((0, leaf))
    }

    pub(super) fn leaf_mut(&mut self, leaf: u64) -> Result<&mut Page> {
        self.page_mut((0, leaf))
    }

    fn in_memory(&self, id: PageId) -> Option<Arc<Page>> {
        self.dirty.get(&id).or_else(|| self.clean.get(&id)).or_else(|| self.sealed.get(&id)).cloned()
    }

    fn page(&mut self, id: PageId) -> Result<Arc<Page>> {
        self.load(id, LostNodes::Spare)
    }

    /// A page that is lost is recovered.
    pub(super) fn load(&mut self, id: PageId, lost_nodes: LostNodes) -> Result<Arc<Page>> {
        if let Some(page) = self.in_memory(id) {
            return Ok(page);
        }
        let entry = self.entry(id)?;
        if entry.total != 0 {
            let (places, mut bytes) = (self.shape.places(id, entry.side), [0; BLOCK]);
            match self.disk.read_insistently(WHAT, places, &[entry.checksum], &mut bytes) {
                Ok(()) => self.remember(id, Arc::new(decode(&bytes))),
                Err(error @ Error::Damaged { .. }) => {
                    tracing::warn!(%error, "no copy is good, so the page is worked out again");
                    self.recover(id, lost_nodes)?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(self.in_memory(id).unwrap_or_else(|| Arc::clone(&self.zeros)))
    }

    pub(super) fn page_mut(&mut self, id: PageId) -> Result<&mut Page> {
        if !self.dirty.contains_key(&id) {
            // It is read first, so that a failure changes nothing.
            self.page(id)?;
            self.change_parent(id)?;
            let page = self.page(id)?;
            self.clean.remove(&id);
            self.dirty.insert(id, page);
        }
        Ok(Arc::make_mut(self.dirty.entry(id).or_insert_with(|| Arc::clone(&self.zeros))))
    }

    pub(super) fn change_parent(&mut self, (level, index): PageId) -> Result<()> {
        if level == self.shape.top() { Ok(()) } else { self.page_mut((level + 1, index / FANOUT)).map(drop) }
    }

    /// The pages in use are few and change slowly, so a full cache is simply emptied.
    fn remember(&mut self, id: PageId, page: Arc<Page>) {
        if self.clean.len() >= CLEAN_PAGES_MAX {
            self.clean.clear();
        }
        self.clean.insert(id, page);
    }

    pub(super) fn entry(&mut self, (level, index): PageId) -> Result<Entry> {
        if level == self.shape.top() || self.root.total == 0 {
            return Ok(self.root);
        }
        let parent = self.page((level + 1, index / FANOUT))?;
        Ok(Entry::from_words(parent.as_chunks().0[(index % FANOUT) as usize]))
    }

    /// The first of `indexes` at `level` that is `wanted`, as all the pages above it must be.
    pub(super) fn find(
        &mut self,
        level: usize,
        mut indexes: Range<u64>,
        wanted: impl Fn(Entry) -> bool,
    ) -> Result<Option<u64>> {
        'search: while indexes.start < indexes.end.min(self.shape.width(level)) {
            for above in (level..=self.shape.top()).rev() {
                let shift = FANOUT_BITS * (above - level);
                if !wanted(self.entry((above, indexes.start >> shift))?) {
                    indexes.start = ((indexes.start >> shift) + 1) << shift;
                    continue 'search;
                }
            }
            return Ok(Some(indexes.start));
        }
        Ok(None)
    }

    /// The first leaf from `from` on that may hold something.
    pub(crate) fn next_leaf(&mut self, from: u64) -> Result<Option<u64>> {
        let stored = self.find(0, from..u64::MAX, |entry| entry.total != 0)?;
        let dirty = self.dirty.range((0, from)..(1, 0)).next().map(|((_, index), _)| *index);
        Ok(stored.into_iter().chain(dirty).min())
    }

    /// The leaves that differ from `wanted`, where a missing one is all zeros.
    pub(super) fn differences(&mut self, wanted: &Leaves) -> Result<Vec<Difference>> {
        let (mut found, mut from) = (Vec::new(), 0);
        let next_wanted = |from| wanted.range(from..).next().map(|(leaf, _)| *leaf);
        while let Some(leaf) = self.next_leaf(from)?.into_iter().chain(next_wanted(from)).min() {
            let (old, new) = (self.leaf(leaf)?, wanted.get(&leaf).unwrap_or(&self.zeros));
            if old != *new {
                found.push(Difference { leaf, old, new: Arc::clone(new) });
            }
            from = leaf + 1;
        }
        Ok(found)
    }

    fn summary(&self, level: usize, page: &Page) -> (u64, u32) {
        if level == 0 {
            return (self.summarise)(page);
        }
        let entries = page.as_chunks().0.iter().map(|words| Entry::from_words(*words));
        entries.fold((0, u32::MAX), |(total, rank), entry| {
            (entry.total.saturating_add(total), entry.rank.min(rank))
        })
    }

    /// Writes the changed pages, from the leaves up. The checkpoint before the last must be released.
    pub(super) fn seal(&mut self) -> Result<()> {
        while let Some((&id @ (level, index), page)) = self.dirty.first_key_value() {
            let page = Arc::clone(page);
            let (total, rank) = self.summary(level, &page);
            let mut entry = Entry::default();
            if total != 0 {
                let words = page.map(u64::to_le_bytes);
                entry = Entry {
                    checksum: checksum(words.as_flattened()),
                    side: !self.entry(id)?.side,
                    total,
                    rank,
                };
                self.disk.write_places(self.shape.places(id, entry.side), words.as_flattened())?;
            }
            if level == self.shape.top() {
                self.root = entry;
            } else {
                let parent = self.page_mut((level + 1, index / FANOUT))?;
                parent.as_chunks_mut().0[(index % FANOUT) as usize] = entry.to_words();
            }
            self.dirty.remove(&id);
            self.sealed.insert(id, Arc::clone(&page));
            self.remember(id, page);
        }
        self.recovery.note_seal();
        Ok(())
    }

    /// Verifies both twins of the first stored page at or after `from`. It goes from the top
    /// down, because finding a page reads its parents, which would mend them unseen.
    ///
    /// To repair a lost page, it is written again from memory, or else recovered.
    pub(crate) fn audit(&mut self, from: Position, remedy: Remedy) -> Result<Option<Audited>> {
        for depth in from.0..self.shape.levels.len() {
            let (level, start) = (self.shape.top() - depth, if depth == from.0 { from.1 } else { 0 });
            let Some(index) = self.find(level, start..u64::MAX, |entry| entry.total != 0)? else { continue };
            let (page, mut bytes) = ((level, index), [0; BLOCK]);
            let entry = self.entry(page)?;
            let places = self.shape.places(page, entry.side);
            let mut flaw =
                self.disk.audit(WHAT, places, &[entry.checksum], &mut bytes, (Sight::Certain, remedy))?.pop();
            let summarised =
                flaw.is_some() || self.summary(level, &decode(&bytes)) == (entry.total, entry.rank);
            if remedy == Remedy::Repair && (!summarised || flaw.take_if(|flaw| flaw.lost).is_some()) {
                let held = self.in_memory(page).map(|held| held.map(u64::to_le_bytes));
                match held.filter(|words| summarised && checksum(words.as_flattened()) == entry.checksum) {
                    Some(words) => _ = self.disk.repair_all(places, words.as_flattened()),
                    None => _ = self.page_mut(page)?,
                }
            }
            return Ok(Some(Audited { next: (depth, index + 1), flaw, summarised }));
        }
        Ok(None)
    }
}

fn decode(bytes: &[u8; BLOCK]) -> Page {
    std::array::from_fn(|index| u64::from_le_bytes(bytes.as_chunks().0[index]))
}
