//! What is known of one unit: a small file, or one cell of a large one.

use loris_logical::plugin::{FileView, Tier};
use serde::{Deserialize, Serialize};

use crate::parts::Key;

/// The lowest use count of each level.
pub(super) const LEVELS: [f32; 8] = [0.0, 1.0, 2.0, 3.0, 4.5, 7.0, 12.0, 24.0];
pub(super) const GROUPS: usize = 4 * LASTS;
const SPLITS_MAX: u8 = 4;
const LASTS: usize = 6;
pub(super) const CLASSES: usize = GROUPS * LEVELS.len();

/// The unit, and for a cell the length of the request that last used it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Shape {
    #[default]
    File,
    Short,
    Medium,
    Long,
}

impl Shape {
    pub(super) fn of_request(bytes: u64) -> Self {
        match bytes {
            0..=0x4000 => Self::Short,
            0x4001..0x4_0000 => Self::Medium,
            _ => Self::Long,
        }
    }
}

/// What last happened to a unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Last {
    /// It was found on a fast tier, with no history.
    #[default]
    Found,
    /// It was written, and has never been read.
    Written,
    /// It was written, some time after a read.
    Rewritten,
    Read,
    /// The cell before it was read.
    Approached,
    /// It was read in passing, by a walk over many files. That is not counted as a use.
    Passed,
}

/// Units that are expected to behave alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Class(pub(super) usize);

impl Class {
    /// How often such a unit would be read against others, before there is any evidence.
    pub(super) fn guess(self) -> f64 {
        let (group, uses) = (self.0 / LEVELS.len(), f64::from(LEVELS[self.0 % LEVELS.len()]));
        // A long request shares one seek among many cells.
        let share = if group / LASTS == Shape::Long as usize { 0.125 } else { 1.0 };
        share * if group % LASTS == Last::Approached as usize { 0.25 } else { uses + 0.5 }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Record {
    pub(super) key: Key,
    /// When it was last used, counted in requests.
    pub(super) used_at: u64,
    /// Its uses, the older ones discounted. Being created is not one.
    pub(super) uses: f32,
    /// Its size.
    pub(super) bytes: u32,
    /// How much of it `tier` holds. None, for a unit that is only remembered.
    pub(super) held_bytes: u32,
    /// For a cell, which of its sixteenths `tier` holds, and which were ever read.
    pub(super) held: u16,
    pub(super) read: u16,
    pub(super) shape: Shape,
    pub(super) last: Last,
    pub(super) tier: u8,
    /// Whether the slowest tier lacks some of it.
    pub(super) is_dirty: bool,
    /// For a file, into how many more pieces than one its copy on the slowest tier was written.
    pub(super) splits: u8,
}

impl Record {
    pub(super) fn class(&self) -> Class {
        let level = LEVELS.iter().rposition(|&least| self.uses + 0.4 >= least).unwrap_or(0);
        Class((self.shape as usize * LASTS + self.last as usize) * LEVELS.len() + level)
    }

    pub(super) fn age(&self, clock: u64) -> u64 {
        clock.saturating_sub(self.used_at)
    }

    pub(super) fn is_held(&self) -> bool {
        self.held_bytes > 0
    }

    pub(super) fn is_on_fastest(&self) -> bool {
        self.is_held() && self.tier == 0
    }

    /// The same, with all of it held.
    pub(super) fn filled(self) -> Self {
        Self { held: u16::MAX, held_bytes: self.bytes, ..self }
    }

    /// The same, after `bytes` of it were written to the slowest tier in one go.
    pub(super) fn written_down(self, bytes: u64, file: &FileView, slowest: Tier) -> Self {
        let is_first = bytes >= file.bytes_on(slowest);
        Self { splits: if is_first { 0 } else { (self.splits + 1).min(SPLITS_MAX) }, ..self }
    }

    /// The same, on the slowest tier alone.
    pub(super) fn released(self) -> Self {
        Self { held: 0, held_bytes: 0, is_dirty: false, ..self }
    }
}
