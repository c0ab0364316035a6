//! Where things lie on a device. It all follows from the size and the kind.
//!
//! ```text
//! | superblocks | tables | log | first twins | file data | second twins | tables | superblocks |
//! ```

use std::ops::Range;

use loris_interface::{BLOCK_BYTES, DeviceKind};

use crate::space::{COUNTS_PER_PAGE, GROUP_BLOCKS, Shape};

/// The smallest device that can be formatted.
pub const DEVICE_BYTES_MIN: u64 = 8 << 20;
/// Block numbers fit 48 bits.
pub(crate) const BLOCKS_MAX: u64 = 1 << 48;
/// A superblock with the longest label.
pub(crate) const SLOT_BLOCKS: u64 = 9;
/// The two slots at one end.
pub(crate) const END_BLOCKS: u64 = 2 * SLOT_BLOCKS;
/// The smallest log, and so the longest record.
pub(crate) const LOG_BLOCKS_MIN: u64 = 320;

#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub(crate) bitmap: Shape,
    pub(crate) references: Shape,
    pub(crate) log: Range<u64>,
    /// Everything that is allocated: preferably first twins, file data, and second twins.
    pub(crate) zones: [Range<u64>; 3],
}

impl Layout {
    /// The layout of `blocks` blocks, which is within the limits above.
    pub(crate) fn new(blocks: u64, kind: DeviceKind) -> Self {
        let bitmap = Shape::new(blocks.div_ceil(GROUP_BLOCKS), END_BLOCKS, blocks - END_BLOCKS);
        let inside = bitmap.between_twins();
        let references = Shape::new(blocks.div_ceil(COUNTS_PER_PAGE), inside.start, inside.end);
        let inside = references.between_twins();
        let log_blocks = match kind {
            DeviceKind::Ssd => (blocks / 32).min((64 << 20) / BLOCK_BYTES),
            DeviceKind::Hdd => (blocks / 256).min((32 << 20) / BLOCK_BYTES),
        };
        let log = inside.start..inside.start + log_blocks.max(LOG_BLOCKS_MIN);
        let data = log.end + blocks / 64..inside.end - blocks / 64;
        let zones = [log.end..data.start, data.clone(), data.end..inside.end];
        Self { bitmap, references, log, zones }
    }

    /// All the zones.
    pub(crate) fn area(&self) -> Range<u64> {
        self.zones[0].start..self.zones[2].end
    }
}

/// The first block of a superblock slot (0 or 1) at each end of a device of `blocks` blocks.
pub(crate) fn slot_blocks(blocks: u64, slot: u64) -> [u64; 2] {
    [slot * SLOT_BLOCKS, blocks - END_BLOCKS + slot * SLOT_BLOCKS]
}
