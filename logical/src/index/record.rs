//! What an index says of one file.

use std::ops::Range;

use loris_interface::{BLOCK_BYTES, FILE_BYTES_MAX, FileId, FileNumber, FileType, Result};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::ranges::{ALL_BLOCKS, Holding, Slots, Span};
use super::{Index, Key, MALFORMED, Part, decode, encode, key};
use crate::checkpoint::Changing;
use crate::layout::Layout;
use crate::members::TierIds;
use crate::plugin::{FileView, TIERS_MAX, Tier, TierSet};

/// The most copies that one file has at a time, over all its ranges.
pub(crate) const SLOTS_MAX: u8 = 63;
/// In a physical file's number, stands for the metadata store.
pub(crate) const METADATA_SLOT: u8 = 255;
/// A record with very many copies is too long for one entry, and is stored in pieces of this length.
const PIECE_BYTES: usize = 1320;

/// The physical file that holds the copy in `slot`, on each of its devices.
pub(crate) fn physical(file: FileId, slot: u8) -> FileId {
    FileId::new(file.volume, FileNumber(file.number.0 << 8 | u64::from(slot)))
}

/// The reverse of [`physical`].
pub(crate) fn logical(physical: FileId) -> (FileId, u8) {
    (FileId::new(physical.volume, FileNumber(physical.number.0 >> 8)), physical.number.0 as u8)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Copy {
    pub(crate) slot: u8,
    pub(crate) layout: Layout,
    /// The blocks that name it, as current or as behind. At zero it is deleted.
    pub(crate) blocks: u64,
    /// The number of the checkpoint that holds the last write to it.
    pub(crate) written_in: u64,
    /// Covers every write to it in the checkpoints after number `recent_after`.
    pub(crate) recent_blocks: Range<u64>,
    pub(crate) recent_after: u64,
}

impl Copy {
    /// Notes a write in checkpoint number `open`, while number `committed` is the last durable one.
    pub(crate) fn note_write(&mut self, blocks: &Range<u64>, open: u64, committed: u64) {
        if self.written_in <= committed {
            (self.recent_blocks, self.recent_after) = (blocks.clone(), self.written_in);
        }
        self.recent_blocks =
            self.recent_blocks.start.min(blocks.start)..self.recent_blocks.end.max(blocks.end);
        self.written_in = open;
    }

    /// The blocks that may have been written to it after checkpoint number `through`.
    pub(crate) fn written_after(&self, through: u64) -> Range<u64> {
        match through {
            _ if through >= self.written_in => 0..0,
            _ if through >= self.recent_after => {
                self.recent_blocks.start..self.recent_blocks.end.min(ALL_BLOCKS.end)
            }
            _ => ALL_BLOCKS,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) file_type: FileType,
    pub(crate) size: u64,
    /// New with each change of contents, so that files with one stamp have the same contents.
    pub(crate) stamp: u64,
    pub(crate) data_blocks: u64,
    pub(crate) reserved_blocks: u64,
    /// The blocks that each tier has a current copy of.
    pub(crate) tier_blocks: SmallVec<[u64; 3]>,
    pub(crate) copies: SmallVec<[Copy; 2]>,
    /// Its pin when it was last placed, for the volume's totals.
    pub(crate) pinned: Option<Tier>,
    pub(crate) lagging_mirror: bool,
    pub(crate) last_move: String,
    /// Stored after the rest, where format 1 has nothing.
    #[serde(skip)]
    pub(crate) protection: Protection,
}

/// What it takes to tell how well a file is protected, without reading its ranges.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Protection {
    /// How many devices its setting lets it lose. `None` if it has the pool's default.
    pub(crate) due: Option<u8>,
    /// How many blocks of file data are held in each way, in order.
    pub(crate) holdings: SmallVec<[(Holding, u64); 1]>,
}

impl Protection {
    fn count(&mut self, holding: Holding, blocks: i64) {
        let index =
            self.holdings.binary_search_by_key(&holding, |&(holding, _)| holding).unwrap_or_else(|index| {
                self.holdings.insert(index, (holding, 0));
                index
            });
        match self.holdings[index].1.saturating_add_signed(blocks).min(ALL_BLOCKS.end) {
            0 => _ = self.holdings.remove(index),
            count => self.holdings[index].1 = count,
        }
    }

    fn adds_up_to(&self, blocks: u64) -> bool {
        self.holdings.iter().try_fold(0, |sum: u64, &(_, count)| sum.checked_add(count)) == Some(blocks)
    }
}

impl Record {
    pub(crate) fn new(file_type: FileType) -> Self {
        Self {
            file_type,
            size: 0,
            stamp: 0,
            data_blocks: 0,
            reserved_blocks: 0,
            tier_blocks: SmallVec::new(),
            copies: SmallVec::new(),
            pinned: None,
            lagging_mirror: false,
            last_move: String::new(),
            protection: Protection::default(),
        }
    }

    pub(crate) fn validated(self) -> Result<Self> {
        let mut counts =
            [self.data_blocks, self.reserved_blocks].into_iter().chain(self.tier_blocks.iter().copied());
        let sound = self.size <= FILE_BYTES_MAX
            && counts.all(|blocks| blocks <= ALL_BLOCKS.end)
            && self.tier_blocks.len() <= TIERS_MAX
            && self.copies.iter().all(|copy| copy.slot < SLOTS_MAX && copy.layout.is_sound());
        if sound { Ok(self) } else { Err(MALFORMED) }
    }

    /// The same, with its tiers numbered anew.
    fn renumbered(mut self, tiers: TierIds) -> Self {
        let counts = tiers.map_counts(&self.tier_blocks);
        let length = counts.iter().rposition(|&count| count > 0).map_or(0, |last| last + 1);
        self.tier_blocks = counts[..length].into();
        self.copies.iter_mut().for_each(|copy| copy.layout.tier = tiers.map(copy.layout.tier));
        self.pinned = self.pinned.map(|tier| tiers.map(tier));
        self
    }

    pub(crate) fn copies(&self, slots: Slots) -> impl Iterator<Item = &Copy> + Clone {
        self.copies.iter().filter(move |copy| slots.contains(copy.slot))
    }

    pub(crate) fn copy(&self, slot: u8) -> Option<&Copy> {
        self.copies.iter().find(|copy| copy.slot == slot)
    }

    pub(crate) fn copy_mut(&mut self, slot: u8) -> Option<&mut Copy> {
        self.copies.iter_mut().find(|copy| copy.slot == slot)
    }

    pub(crate) fn layouts(&self, slots: Slots) -> impl Iterator<Item = &Layout> + Clone {
        self.copies(slots).map(|copy| &copy.layout)
    }

    /// Whether some of its data is marked as unreadable.
    pub(crate) fn has_unreadable(&self) -> bool {
        self.protection.holdings.iter().any(|(holding, _)| holding.is_unreadable())
    }

    /// The same, with every count of blocks at zero.
    pub(crate) fn uncounted(&self) -> Self {
        let mut record = Self { data_blocks: 0, reserved_blocks: 0, ..self.clone() };
        record.tier_blocks.fill(0);
        record.copies.iter_mut().for_each(|copy| copy.blocks = 0);
        record.protection.holdings.clear();
        record
    }

    pub(crate) fn tiers(&self, slots: Slots) -> TierSet {
        self.copies(slots).map(|copy| copy.layout.tier).collect()
    }

    pub(crate) fn blocks_on(&self, tier: Tier) -> u64 {
        self.tier_blocks.get(tier.index()).copied().unwrap_or(0)
    }

    pub(crate) fn allocated_bytes(&self) -> u64 {
        (self.data_blocks + self.reserved_blocks).saturating_mul(BLOCK_BYTES)
    }

    /// Counts `blocks` more (or, if negative, fewer) as held that way.
    pub(crate) fn count(&mut self, holding: Holding, blocks: i64) {
        let add = |count: &mut u64| *count = count.saturating_add_signed(blocks).min(ALL_BLOCKS.end);
        match holding {
            Holding::Hole => {}
            Holding::Reserved => add(&mut self.reserved_blocks),
            Holding::Metadata => add(&mut self.data_blocks),
            Holding::Copies { .. } | Holding::Unreadable { .. } => {
                add(&mut self.data_blocks);
                self.protection.count(holding, blocks);
            }
        }
        for tier in self.tiers(holding.current()).iter() {
            if self.tier_blocks.len() <= tier.index() {
                self.tier_blocks.resize(tier.index() + 1, 0);
            }
            add(&mut self.tier_blocks[tier.index()]);
        }
        self.copies
            .iter_mut()
            .filter(|copy| holding.named().contains(copy.slot))
            .for_each(|copy| add(&mut copy.blocks));
    }

    pub(crate) fn view(&self, id: FileId) -> FileView {
        let tier_bytes = std::array::from_fn(|tier| self.blocks_on(Tier(tier as u8)) * BLOCK_BYTES);
        let mut view = FileView::default();
        (view.id, view.size, view.data_bytes, view.tier_bytes) =
            (id, self.size, self.data_blocks * BLOCK_BYTES, tier_bytes);
        view
    }

    /// Its share of its volume's totals.
    pub(crate) fn totals(&self, slowest: Tier) -> Totals {
        let data_blocks = if self.file_type == FileType::Data { self.data_blocks } else { 0 };
        Totals {
            files: 1,
            allocated_blocks: self.data_blocks + self.reserved_blocks,
            reserved_blocks: self.reserved_blocks,
            at_risk_blocks: data_blocks.saturating_sub(self.blocks_on(slowest)),
            pinned_blocks: std::array::from_fn(|tier| {
                if self.pinned == Some(Tier(tier as u8)) { data_blocks } else { 0 }
            }),
        }
    }
}

impl Index {
    pub(crate) fn record(&self, number: FileNumber) -> Result<Option<Record>> {
        let bytes = self.reader().run(|view| {
            let mut bytes = Vec::new();
            for index in 0..=u8::MAX {
                let piece = loris_btree::get(view, &piece_key(number, index))?.unwrap_or_default();
                bytes.extend_from_slice(&piece);
                if piece.len() != PIECE_BYTES {
                    break;
                }
            }
            Ok(bytes)
        })?;
        if bytes.is_empty() {
            return Ok(None);
        }
        let (record, rest) = postcard::take_from_bytes::<Record>(&bytes).map_err(|_| MALFORMED)?;
        let mut record = record.validated()?.renumbered(self.tier_ranks());
        record.protection = decode(rest).unwrap_or_default();
        // Format 1 has no such counts.
        if record.file_type == FileType::Data && !record.protection.adds_up_to(record.data_blocks) {
            record.protection.holdings.clear();
            for span in self.walk(number, ALL_BLOCKS) {
                let Span { blocks, holding } = span?;
                if holding.is_file_data() {
                    record.protection.count(holding, (blocks.end - blocks.start) as i64);
                }
            }
        }
        Ok(Some(record))
    }

    /// Pieces that a longer record has left behind do no harm, and go with the file.
    pub(crate) fn put_record(&self, guard: &Changing<'_>, number: FileNumber, record: &Record) -> Result<()> {
        let bytes = encode(&(record.clone().renumbered(self.tier_ids()), &record.protection))?;
        let mut writer = self.writer(guard);
        let mut pieces = (0..).zip(bytes.chunks(PIECE_BYTES));
        pieces.try_for_each(|(index, piece)| writer.insert(&piece_key(number, index), piece))
    }
}

fn piece_key(number: FileNumber, index: u8) -> Key {
    key(number, Part::Record, &[index][..usize::from(index > 0)])
}

/// Sums over the files of a volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub(crate) files: u64,
    pub(crate) allocated_blocks: u64,
    pub(crate) reserved_blocks: u64,
    pub(crate) at_risk_blocks: u64,
    pub(crate) pinned_blocks: [u64; TIERS_MAX],
}

impl Totals {
    /// Replaces one file's share.
    pub(crate) fn replace(&mut self, old: &Self, new: &Self) {
        let swap =
            |total: &mut u64, old: u64, new: u64| *total = total.saturating_sub(old).saturating_add(new);
        swap(&mut self.files, old.files, new.files);
        swap(&mut self.allocated_blocks, old.allocated_blocks, new.allocated_blocks);
        swap(&mut self.reserved_blocks, old.reserved_blocks, new.reserved_blocks);
        swap(&mut self.at_risk_blocks, old.at_risk_blocks, new.at_risk_blocks);
        for tier in 0..TIERS_MAX {
            swap(&mut self.pinned_blocks[tier], old.pinned_blocks[tier], new.pinned_blocks[tier]);
        }
    }
}
