//! Which blocks are free, which are shared, and who may have those that are left.
//!
//! A block is *busy* while the present state, the prepared checkpoint or the committed one uses it.
//! The bitmap holds the present; the other two are kept in RAM for the groups in which they differ.

mod allocate;
mod bits;
mod discard;
mod rebuild;
mod recover;
mod references;
mod table;
mod verified;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

pub(crate) use allocate::Runs;
pub(crate) use bits::{GROUP_BLOCKS, full_group};
use bits::{masks, pieces};
use discard::Discards;
use loris_interface::{BLOCK_BYTES, DeviceKind, Error, ModuleSpace, Result};
use parking_lot::Mutex;
pub(crate) use rebuild::Corrections;
use recover::Recovery;
pub(crate) use recover::{LostNodes, Recount, Tally};
pub(crate) use references::{COUNTS_PER_PAGE, count_at};
pub(crate) use table::{Entry, PAGE_WORDS, Page, Position, Shape, Table};
pub(crate) use verified::{Mark, Verified};

use crate::disk::Disk;
use crate::layout::Layout;

/// The memory that a changed node is taken to hold.
const DIRTY_NODE_BYTES: u64 = 6 << 10;
/// The share of free space that is set against the extent items of the data that will fill it.
const MAPPING_SHARE: u64 = 96;
/// Set against the first changed path of a tree, likewise.
const PATH_BLOCKS: u64 = 16;
/// On a device of up to 1 GiB, a group that is given up may well hold all the free space.
const VITAL_GROUPS_MAX: u64 = 8;

/// What a superblock holds of the space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Roots {
    pub(crate) bitmap: Entry,
    pub(crate) references: Entry,
    pub(crate) data_cursor: u64,
    /// A lost page has been given up, and no repair has followed.
    pub(crate) has_given_up: bool,
}

/// How far into the last free blocks a change may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    /// Stops at the reserve.
    Data,
    /// Uses the reserve, and stops at the floor.
    Metadata,
    /// Uses the floor too, because it is how space comes back.
    Removal,
}

/// A group as the checkpoints that must stay intact have it.
struct Guard {
    prepared: Arc<Page>,
    /// The checkpoint before that, until it is released.
    older: Option<Arc<Page>>,
}

pub(crate) struct Space {
    disk: Arc<Disk>,
    zones: [Range<u64>; 3],
    pub(crate) bitmap: Table,
    pub(crate) references: Table,
    guards: BTreeMap<u64, Guard>,
    /// For each stream, from its next block to the end of the zone that it is in.
    cursors: [Range<u64>; 3],
    /// For each zone, and for the packed part of the data zone, a length that no free run is known to exceed.
    ceilings: [u64; 4],
    discards: Option<Discards>,
    pub(crate) verified: Arc<Mutex<Verified>>,
    /// Not used, but still busy.
    held_blocks: u64,
    /// Nodes that have changed and have no blocks yet. Each is owed two.
    pub(crate) dirty_nodes: u64,
    reserve_blocks: u64,
    floor_blocks: u64,
}

impl Space {
    pub(crate) fn new(disk: &Arc<Disk>, layout: &Layout, roots: Roots, trees: Arc<dyn Recount>) -> Self {
        let [front, data, back] = layout.zones.clone();
        let blocks = back.end - front.start;
        let table = |shape: &Shape, root, summarise, own_part, given_up| {
            let mut recovery = Recovery::new(Arc::clone(&trees), layout.area(), own_part, given_up);
            recovery.has_given_up = roots.has_given_up;
            Table::new(Arc::clone(disk), shape.clone(), root, summarise, recovery)
        };
        Self {
            disk: Arc::clone(disk),
            zones: layout.zones.clone(),
            bitmap: table(&layout.bitmap, roots.bitmap, bits::summarise, |tally| tally.bitmap, full_group),
            references: table(
                &layout.references,
                roots.references,
                references::summarise,
                |tally| tally.references,
                |_, _| [u64::MAX; PAGE_WORDS],
            ),
            guards: BTreeMap::new(),
            cursors: [front, roots.data_cursor.clamp(data.start, data.end)..data.end, back],
            ceilings: [GROUP_BLOCKS; 4],
            discards: (disk.kind == DeviceKind::Ssd || disk.device.host_space().is_some())
                .then(Discards::default),
            verified: Arc::default(),
            held_blocks: 0,
            dirty_nodes: 0,
            reserve_blocks: (blocks / 96).clamp((blocks / 6).min(1024), (1 << 30) / BLOCK_BYTES),
            floor_blocks: (blocks / 256).clamp(256, 16384),
        }
    }

    pub(crate) fn area(&self) -> Range<u64> {
        self.zones[0].start..self.zones[2].end
    }

    pub(crate) fn used_blocks(&self) -> u64 {
        self.bitmap.total
    }

    /// Whether blocks count as in use, or as shared, only because a page was lost.
    pub(crate) fn has_given_up(&self) -> bool {
        self.bitmap.recovery.has_given_up || self.references.recovery.has_given_up
    }

    /// Before the first change after a checkpoint, brings in the pages of the bitmap that there is no
    /// doing without: the top one, and all of a small device. Lost nodes do not hinder their recovery.
    pub(crate) fn load_vital_pages(&mut self) -> Result<()> {
        if self.dirty_nodes > 0 {
            return Ok(());
        }
        let (top, groups) = (self.bitmap.shape.top(), self.bitmap.shape.width(0));
        let leaves = (0..if groups <= VITAL_GROUPS_MAX { groups } else { 0 }).map(|group| (0, group));
        [(top, 0)]
            .into_iter()
            .chain(leaves)
            .try_for_each(|page| self.bitmap.load(page, LostNodes::Erase).map(drop))
    }

    /// The blocks that are neither busy nor owed to a changed node.
    fn available_blocks(&self) -> u64 {
        let area = self.area();
        (area.end - area.start).saturating_sub(self.used_blocks() + self.held_blocks + 2 * self.dirty_nodes)
    }

    /// Whether `claim` may take `blocks` more.
    pub(crate) fn admit(&self, claim: Claim, blocks: u64) -> Result<()> {
        let kept = match claim {
            Claim::Data => self.floor_blocks + self.reserve_blocks,
            Claim::Metadata => self.floor_blocks,
            Claim::Removal => 0,
        };
        if self.available_blocks() >= kept + blocks { Ok(()) } else { Err(Error::NoSpace) }
    }

    pub(crate) fn report(&self) -> ModuleSpace {
        let for_data = |available: u64| {
            let blocks = available.saturating_sub(self.floor_blocks + self.reserve_blocks + PATH_BLOCKS);
            (blocks - blocks / MAPPING_SHARE) * BLOCK_BYTES
        };
        let (area, available) = (self.area(), self.available_blocks());
        ModuleSpace {
            // An empty module has one node, the root of its catalog.
            capacity_bytes: for_data(area.end - area.start - 2),
            free_bytes: for_data(available),
            reserve_bytes: available.saturating_sub(self.floor_blocks).min(self.reserve_blocks) * BLOCK_BYTES,
            pending_bytes: self.held_blocks * BLOCK_BYTES,
        }
    }

    pub(crate) fn changed_bytes(&self) -> u64 {
        // A changed page of the bitmap has its guard beside it.
        let pages = 2 * self.bitmap.dirty_pages() + self.references.dirty_pages();
        self.dirty_nodes * DIRTY_NODE_BYTES + pages * BLOCK_BYTES
    }

    /// The busy bits of a group.
    fn busy(&mut self, group: u64) -> Result<impl Fn(usize) -> u64 + use<>> {
        let (present, guard) = (self.bitmap.leaf(group)?, self.guards.get(&group));
        let prepared = Arc::clone(guard.map_or(&present, |guard| &guard.prepared));
        let older = Arc::clone(guard.and_then(|guard| guard.older.as_ref()).unwrap_or(&prepared));
        Ok(move |word: usize| present[word] | prepared[word] | older[word])
    }

    /// A group to change, and the same as it was last prepared.
    fn group_mut(&mut self, group: u64) -> Result<(&mut Page, &Page)> {
        use std::collections::btree_map::Entry;
        let guard = match self.guards.entry(group) {
            Entry::Occupied(guard) => guard.into_mut(),
            Entry::Vacant(vacant) => vacant.insert(Guard { prepared: self.bitmap.leaf(group)?, older: None }),
        };
        Ok((self.bitmap.leaf_mut(group)?, &guard.prepared))
    }

    /// Refuses blocks that a pointer has no business naming.
    fn check_inside(&self, blocks: &Range<u64>) -> Result<()> {
        let inside = self.area().start <= blocks.start && blocks.end <= self.area().end;
        if inside { Ok(()) } else { Err(self.disk.damaged("a pointer to the block", blocks.start)) }
    }

    /// Takes `blocks` out of the present state.
    pub(crate) fn free(&mut self, blocks: Range<u64>) -> Result<()> {
        self.check_inside(&blocks)?;
        for (group, bits) in pieces(blocks.clone(), GROUP_BLOCKS) {
            let (count, mut held) = (bits.end - bits.start, 0);
            let (present, prepared) = self.group_mut(group)?;
            if masks(bits.clone()).any(|(word, mask)| present[word] & mask != mask) {
                return Err(self.disk.damaged("the allocation of the block", blocks.start));
            }
            for (word, mask) in masks(bits.clone()) {
                present[word] &= !mask;
                held += u64::from((prepared[word] & mask).count_ones());
            }
            self.bitmap.total = self.bitmap.total.saturating_sub(count);
            self.held_blocks += held;
            if held < count {
                self.ceilings = self.ceilings.map(|ceiling| ceiling.max(count - held));
                self.discards.iter_mut().for_each(|discards| discards.add(group, masks(bits.clone())));
            }
        }
        Ok(())
    }

    /// Makes the present state the prepared one, and writes it.
    pub(crate) fn prepare(&mut self) -> Result<Roots> {
        for (&group, guard) in &mut self.guards {
            guard.older = Some(std::mem::replace(&mut guard.prepared, self.bitmap.leaf(group)?));
        }
        if self.bitmap.recovery.has_replaced {
            self.ceilings = [GROUP_BLOCKS; 4];
        }
        self.bitmap.seal()?;
        self.references.seal()?;
        Ok(Roots {
            bitmap: self.bitmap.root,
            references: self.references.root,
            data_cursor: self.cursors[1].start,
            has_given_up: self.has_given_up(),
        })
    }

    /// Lets go of the checkpoint before the prepared one.
    pub(crate) fn release(&mut self) {
        self.guards.retain(|&group, guard| {
            if let Some(older) = guard.older.take() {
                let freed = (0..PAGE_WORDS).map(|word| (word, older[word] & !guard.prepared[word]));
                let count: u64 = freed.clone().map(|(_, mask)| u64::from(mask.count_ones())).sum();
                self.held_blocks -= count;
                if let Some(discards) = self.discards.as_mut().filter(|_| count > 0) {
                    discards.add(group, freed);
                }
            }
            self.bitmap.is_dirty(group)
        });
        self.bitmap.sealed.clear();
        self.references.sealed.clear();
        self.ceilings = [GROUP_BLOCKS; 4];
        // Twins go back to the start of their zones, which keeps them close together.
        [self.cursors[0], self.cursors[2]] = [0..0, 0..0];
    }
}
