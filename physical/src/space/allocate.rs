//! Choosing free blocks.
//!
//! Each stream goes on from where it is for as long as that suits, and then moves to the next long
//! run, so that what is written together lies together. Slivers are left until nothing else is
//! free, which gives them time to grow together.
//!
//! Left at that, small writes would in time cut up every long run. So on an HDD they are packed into
//! the holes below a frontier, and what lies above it stays whole for long files.

use std::iter;
use std::ops::Range;

use loris_interface::{DeviceKind, Error, Result};
use smallvec::SmallVec;

use super::Space;
use super::bits::{GROUP_BLOCKS, clear_runs, first_set, masks};
use crate::disk::{Places, Stream};

/// A run in which a disk spends most of its time on the transfer: 8 MiB.
const LONG_RUN_BLOCKS: u64 = 2048;
/// A write of 1 MiB is taken for part of a long file.
const STREAMING_BLOCKS: u64 = 256;
/// The shortest rest of a run that a long file still uses.
const REMNANT_BLOCKS_MIN: u64 = 16;
/// A small write is cut into pieces no shorter than this to keep it below the frontier.
const PIECE_BLOCKS_MIN: u64 = 16;
/// Writes shorter than this are worth a seek only if several can share it.
const SHARED_SEEK_BLOCKS: u64 = 4;
const DATA_ZONE: usize = Stream::Data as usize;
/// The part of the data zone below the frontier.
const PACKED_ZONE: usize = 3;

/// Runs of blocks, each with its length.
pub(crate) type Runs = SmallVec<[(Places, u64); 2]>;

impl Space {
    /// Takes `blocks` blocks, and as many twins if asked. The caller has been admitted, so an error
    /// means that the bitmap cannot be trusted, and the module has failed.
    pub(crate) fn allocate(&mut self, blocks: u64, twinned: bool) -> Result<Runs> {
        let packs = !twinned && blocks < STREAMING_BLOCKS && self.disk.kind == DeviceKind::Hdd;
        let frontier = packs.then(|| self.frontier());
        let mut allocate = || {
            let (mut runs, mut left) = (Runs::new(), blocks);
            while left > 0 {
                let mut run =
                    self.take(if twinned { Stream::FirstTwin } else { Stream::Data }, left, frontier)?;
                left -= run.end - run.start;
                while !run.is_empty() {
                    let rest = run.end - run.start;
                    let twin = twinned.then(|| self.take(Stream::SecondTwin, rest, None)).transpose()?;
                    let length = twin.as_ref().map_or(rest, |twin| twin.end - twin.start);
                    runs.push((Places { first: run.start, twin: twin.map(|twin| twin.start) }, length));
                    run.start += length;
                }
            }
            Ok(runs)
        };
        allocate().map_err(|error| self.disk.fail(error))
    }

    /// Above it lies half of the free space, or an eighth of the zone if that is less.
    fn frontier(&self) -> u64 {
        let zone = &self.zones[DATA_ZONE];
        zone.end - (self.available_blocks() / 2).min((zone.end - zone.start) / 8)
    }

    /// Takes one run of at most `wanted` blocks, below `frontier` if it can.
    fn take(&mut self, stream: Stream, wanted: u64, frontier: Option<u64>) -> Result<Range<u64>> {
        let cursor = &self.cursors[stream as usize];
        let mut run = self.run_at(cursor.start..cursor.end.min(frontier.unwrap_or(u64::MAX)), wanted)?;
        let enough = match stream {
            // The run most likely goes on in the next group.
            Stream::Data if run.end.is_multiple_of(GROUP_BLOCKS) => 1,
            Stream::Data if wanted >= STREAMING_BLOCKS => REMNANT_BLOCKS_MIN,
            Stream::Data => wanted,
            Stream::FirstTwin | Stream::SecondTwin => 1,
        };
        if run.end - run.start < enough {
            self.cursors[stream as usize] = self.relocate(stream, wanted, frontier)?;
            run = self.run_at(self.cursors[stream as usize].clone(), wanted)?;
        }
        let group = run.start / GROUP_BLOCKS;
        let (present, _) = self.group_mut(group)?;
        for (word, mask) in masks(run.start % GROUP_BLOCKS..run.end - group * GROUP_BLOCKS) {
            present[word] |= mask;
        }
        self.bitmap.total += run.end - run.start;
        self.verified.lock().note_allocation(&run);
        self.cursors[stream as usize].start = run.end;
        Ok(run)
    }

    /// The free blocks that `within` starts with, up to `wanted` and the end of their group.
    fn run_at(&mut self, within: Range<u64>, wanted: u64) -> Result<Range<u64>> {
        if within.is_empty() {
            return Ok(0..0);
        }
        let group = within.start / GROUP_BLOCKS;
        let base = group * GROUP_BLOCKS;
        let end = within.end.min(within.start + wanted).min(base + GROUP_BLOCKS);
        Ok(within.start..base + first_set(self.busy(group)?, within.start - base..end - base))
    }

    /// A new cursor for `stream`, at a free block.
    fn relocate(&mut self, stream: Stream, wanted: u64, frontier: Option<u64>) -> Result<Range<u64>> {
        for (index, length) in attempts(stream, wanted, frontier.is_some()) {
            if length > self.ceilings[index] && !self.bitmap.recovery.has_replaced {
                continue;
            }
            let zone = self.zones[if index == PACKED_ZONE { DATA_ZONE } else { index }].clone();
            let end = frontier.filter(|_| index == PACKED_ZONE).unwrap_or(zone.end);
            let cursor = self.cursors[stream as usize].start;
            let from = match stream {
                // The lowest hole that fits, so that those above it can grow.
                _ if frontier.is_some() && length < STREAMING_BLOCKS => zone.start,
                _ if (zone.start..end).contains(&cursor) => cursor,
                // Twins that overflow their zones still keep apart.
                Stream::SecondTwin if index == DATA_ZONE => zone.start.midpoint(zone.end),
                _ => zone.start,
            };
            for part in [from..end, zone.start..end.min(from + length)] {
                if let Some(start) = self.find_run(part, length)? {
                    return Ok(start..zone.end);
                }
            }
            self.ceilings[index] = length - 1;
        }
        Err(Error::Malformed { what: "the count of free blocks" })
    }

    /// The start of the first free run of `length` blocks.
    fn find_run(&mut self, within: Range<u64>, length: u64) -> Result<Option<u64>> {
        let mut groups = within.start / GROUP_BLOCKS..within.end.div_ceil(GROUP_BLOCKS);
        // Whatever is free now was free in the last sealed bitmap, so its summaries hide no run,
        // unless a recovery or a repair has replaced pages.
        let has_replaced = self.bitmap.recovery.has_replaced;
        let may_fit = |entry: super::Entry| has_replaced || u64::from(entry.rank) + length <= GROUP_BLOCKS;
        while let Some(group) = self.bitmap.find(0, groups.clone(), may_fit)? {
            let base = group * GROUP_BLOCKS;
            let bits = within.start.saturating_sub(base)..(within.end - base).min(GROUP_BLOCKS);
            if let Some(run) =
                clear_runs(self.busy(group)?, bits, length).find(|run| run.end - run.start == length)
            {
                return Ok(Some(base + run.start));
            }
            groups.start = group + 1;
        }
        Ok(None)
    }
}

/// The zones to search and the lengths of run to look for, best first.
fn attempts(stream: Stream, wanted: u64, packs: bool) -> Vec<(usize, u64)> {
    if stream != Stream::Data {
        let (own, other) = (stream as usize, 2 - stream as usize);
        return vec![
            (own, 64),
            (own, 8),
            (DATA_ZONE, 64),
            (own, 1),
            (DATA_ZONE, 8),
            (DATA_ZONE, 1),
            (other, 1),
        ];
    }
    let wanted = wanted.min(LONG_RUN_BLOCKS);
    let halves = iter::successors(Some(wanted), |&length| (length > 1).then_some(length / 2));
    let preferred = match (packs, wanted < SHARED_SEEK_BLOCKS) {
        (false, _) => [4, 2, 1].map(|times| wanted.max(times * STREAMING_BLOCKS)).to_vec(),
        (true, true) => vec![STREAMING_BLOCKS, PIECE_BLOCKS_MIN, wanted],
        (true, false) => {
            halves.clone().take_while(|&length| length >= PIECE_BLOCKS_MIN.min(wanted)).collect()
        }
    };
    let zone = if packs { PACKED_ZONE } else { DATA_ZONE };
    let preferred = iter::once(LONG_RUN_BLOCKS).chain(preferred).map(|length| (zone, length));
    preferred.chain(halves.map(|length| (DATA_ZONE, length))).chain([(2, 1), (0, 1)]).collect()
}
