//! Reed-Solomon parity over the rows of a striped copy.
//!
//! Parity covers what the physical files hold, holes as zeros, whether or not a range still names
//! it. Data and parity change in the same checkpoint, so there is no write hole.

use std::ops::Range;

use loris_interface::{BLOCK_BYTES, Error, Result};

use super::{Io, Stored};
use crate::index::ranges::{byte_count, within};
use crate::members::MemberId;

const UNCODABLE: Error = Error::Malformed { what: "the geometry of a stripe" };

/// The same blocks of every column of one row.
struct Slice {
    row: u64,
    /// Counted from the start of a unit.
    blocks: Range<u64>,
}

/// A slice's columns, data first, and which of them could not be read.
struct Columns {
    bytes: Vec<Vec<u8>>,
    bad: Vec<usize>,
}

fn encode(data: &[Vec<u8>], parity: u8) -> Result<Vec<Vec<u8>>> {
    reed_solomon_simd::encode(data.len(), parity.into(), data).map_err(|_| UNCODABLE)
}

impl Io<'_> {
    /// Where one column of a slice is kept.
    fn address(copy: Stored<'_>, slice: &Slice, column: usize) -> (MemberId, u64) {
        let layout = copy.layout;
        (
            layout.members[layout.position(slice.row, column)],
            layout.column_start(slice.row, column) + slice.blocks.start,
        )
    }

    fn read_column(&self, copy: Stored<'_>, slice: &Slice, column: usize) -> Result<Vec<u8>> {
        let (member, block) = Self::address(copy, slice, column);
        let mut bytes = vec![0; byte_count(&slice.blocks) as usize];
        let count = self.read_device(member, copy.physical, block, &mut bytes)?;
        bytes[count..].fill(0);
        Ok(bytes)
    }

    /// Reads every column but `suspect`, and works out the data that is missing.
    fn read_slice(&self, copy: Stored<'_>, slice: &Slice, suspect: Option<usize>) -> Result<Columns> {
        let (data_columns, parity) = (copy.layout.data_columns(), usize::from(copy.layout.parity));
        let read =
            |column| (Some(column) != suspect).then(|| self.read_column(copy, slice, column).ok()).flatten();
        let columns: Vec<_> = (0..data_columns + parity).map(read).collect();
        let bad: Vec<_> = (0..columns.len()).filter(|&column| columns[column].is_none()).collect();
        if bad.len() > parity {
            return Err(Error::Lost {
                file: copy.physical,
                offset: Self::address(copy, slice, bad[0]).1 * BLOCK_BYTES,
            });
        }
        let good = |range: Range<usize>| {
            columns[range].iter().enumerate().filter_map(|(nth, bytes)| Some((nth, bytes.as_ref()?)))
        };
        let mut restored = reed_solomon_simd::decode(
            data_columns,
            parity,
            good(0..data_columns),
            good(data_columns..columns.len()),
        )
        .map_err(|_| UNCODABLE)?;
        let bytes = columns
            .into_iter()
            .enumerate()
            .map(|(nth, bytes)| bytes.or_else(|| restored.remove(&nth)).unwrap_or_default());
        Ok(Columns { bytes: bytes.collect(), bad })
    }

    /// Works out part of one unit from the rest of its row.
    pub(super) fn rebuild(&self, copy: Stored<'_>, first: u64, buffer: &mut [u8]) -> Result<()> {
        let (unit, row_blocks) = (u64::from(copy.layout.unit_blocks), copy.layout.row_blocks());
        let slice = Slice {
            row: first / row_blocks,
            blocks: first % unit..first % unit + buffer.len() as u64 / BLOCK_BYTES,
        };
        let column = (first % row_blocks / unit) as usize;
        match self.read_slice(copy, &slice, Some(column)) {
            Ok(columns) => buffer.copy_from_slice(&columns.bytes[column]),
            // Damage on several devices can be made good as long as it is in different blocks.
            Err(_) if slice.blocks.end - slice.blocks.start > 1 => {
                for (block, buffer) in (first..).zip(buffer.chunks_mut(BLOCK_BYTES as usize)) {
                    self.read(copy, block, buffer)?;
                }
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// The parity that goes with a write: each piece with its device and block.
    pub(super) fn parity_for(
        &self,
        copy: Stored<'_>,
        first: u64,
        bytes: &[u8],
    ) -> Result<Vec<(MemberId, u64, Vec<u8>)>> {
        let layout = copy.layout;
        let mut pieces = Vec::new();
        if layout.parity == 0 {
            return Ok(pieces);
        }
        let written = first..first + bytes.len() as u64 / BLOCK_BYTES;
        let (unit, row_blocks) = (u64::from(layout.unit_blocks), layout.row_blocks());
        for row in written.start / row_blocks..written.end.div_ceil(row_blocks) {
            let part = written.start.max(row * row_blocks)..written.end.min((row + 1) * row_blocks);
            // Between these cuts, each column is either all new or all old.
            let mut cuts = [0, part.start % unit, part.end % unit, unit];
            cuts.sort_unstable();
            for blocks in cuts.windows(2).map(|pair| pair[0]..pair[1]).filter(|blocks| !blocks.is_empty()) {
                let slice = Slice { row, blocks };
                let new = |column| {
                    let start = Self::address(copy, &slice, column).1;
                    part.contains(&start).then(|| {
                        &bytes[within(first, &(start..start + slice.blocks.end - slice.blocks.start))]
                    })
                };
                if (0..layout.data_columns()).all(|column| new(column).is_none()) {
                    continue;
                }
                let old = |column| {
                    let rebuilt =
                        |_| Ok(self.read_slice(copy, &slice, Some(column))?.bytes.swap_remove(column));
                    self.read_column(copy, &slice, column).or_else(rebuilt)
                };
                let column = |column| new(column).map_or_else(|| old(column), |bytes| Ok(bytes.to_vec()));
                let data = (0..layout.data_columns()).map(column).collect::<Result<Vec<_>>>()?;
                for (column, bytes) in (data.len()..).zip(encode(&data, layout.parity)?) {
                    let (member, block) = Self::address(copy, &slice, column);
                    pieces.push((member, block, bytes));
                }
            }
        }
        Ok(pieces)
    }

    /// What the device at `position` in `copy` holds of the row that `blocks` are in: the block at
    /// which that starts, and its bytes. They are worked out from the other devices if need be.
    pub(crate) fn read_part(
        &self,
        copy: Stored<'_>,
        position: usize,
        blocks: &Range<u64>,
    ) -> Result<(u64, Vec<u8>)> {
        let (layout, row) = (copy.layout, blocks.start / copy.layout.row_blocks());
        // The last row of a file is often far from full.
        let present = layout.members.iter().filter_map(|&member| self.online(member).ok());
        let ends = present.map(|module| {
            module.stat(copy.physical).map_or(u64::MAX, |stat| stat.size.div_ceil(BLOCK_BYTES))
        });
        let length = ends.fold(blocks.end, u64::max) - layout.column_start(row, 0);
        let slice = Slice { row, blocks: 0..length.min(layout.unit_blocks.into()) };
        let column = (0..layout.members.len()).find(|&column| layout.position(slice.row, column) == position);
        let (column, data_columns) = (column.ok_or(UNCODABLE)?, layout.data_columns());
        let bytes = self.read_column(copy, &slice, column).or_else(|_| {
            let mut bytes = self.read_slice(copy, &slice, Some(column))?.bytes;
            Ok::<_, Error>(match column.checked_sub(data_columns) {
                Some(nth) => encode(&bytes[..data_columns], layout.parity)?.swap_remove(nth),
                None => bytes.swap_remove(column),
            })
        })?;
        Ok((Self::address(copy, &slice, column).1, bytes))
    }

    fn slice_at(copy: Stored<'_>, block: u64) -> Slice {
        let offset = block % u64::from(copy.layout.unit_blocks);
        Slice { row: block / copy.layout.row_blocks(), blocks: offset..offset + 1 }
    }

    /// Rewrites what is damaged among `block` and the blocks that share its parity. Returns how many.
    pub(crate) fn repair_row(&self, copy: Stored<'_>, block: u64) -> Result<u64> {
        let slice = Self::slice_at(copy, block);
        let Columns { mut bytes, bad } = self.read_slice(copy, &slice, None)?;
        bytes.truncate(copy.layout.data_columns());
        bytes.extend(encode(&bytes, copy.layout.parity)?);
        let mut repaired = 0;
        for column in bad {
            let (member, block) = Self::address(copy, &slice, column);
            if let Ok(module) = self.online(member) {
                let offset = block * BLOCK_BYTES;
                if !module.heal(copy.physical, offset, &bytes[column])? {
                    module.write(copy.physical, offset, &bytes[column])?;
                }
                repaired += 1;
            }
        }
        Ok(repaired)
    }

    /// Whether the parity that covers `blocks`, which lie in one unit, fits the data.
    pub(crate) fn parity_agrees(&self, copy: Stored<'_>, blocks: &Range<u64>) -> Result<bool> {
        let mut slice = Self::slice_at(copy, blocks.start);
        slice.blocks.end = slice.blocks.start + (blocks.end - blocks.start);
        let Columns { bytes, bad } = self.read_slice(copy, &slice, None)?;
        let (data, parity) = bytes.split_at(copy.layout.data_columns());
        Ok(!bad.is_empty() || encode(data, copy.layout.parity)? == parity)
    }
}
