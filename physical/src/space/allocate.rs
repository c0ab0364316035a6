//! Choosing free blocks.
//!
//! Each stream goes on from where it is for as long as that suits, and then moves to the next long
//! run, so that what is written together lies together. Slivers are left until nothing else is
//! free, which gives them time to grow together.

use std::iter;
use std::ops::Range;

use loris_interface::{Error, Result};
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
const DATA_ZONE: usize = Stream::Data as usize;

/// Runs of blocks, each with its length.
pub(crate) type Runs = SmallVec<[(Places, u64); 2]>;

impl Space {
    /// Takes `blocks` blocks, and as many twins if asked. The caller has been admitted, so an error
    /// means that the bitmap cannot be trusted, and the module has failed.
    pub(crate) fn allocate(&mut self, blocks: u64, twinned: bool) -> Result<Runs> {
        let mut allocate = || {
            let (mut runs, mut left) = (Runs::new(), blocks);
            while left > 0 {
                let mut run = self.take(if twinned { Stream::FirstTwin } else { Stream::Data }, left)?;
                left -= run.end - run.start;
                while !run.is_empty() {
                    let rest = run.end - run.start;
                    let twin = twinned.then(|| self.take(Stream::SecondTwin, rest)).transpose()?;
                    let length = twin.as_ref().map_or(rest, |twin| twin.end - twin.start);
                    runs.push((Places { first: run.start, twin: twin.map(|twin| twin.start) }, length));
                    run.start += length;
                }
            }
            Ok(runs)
        };
        allocate().map_err(|error| self.disk.fail(error))
    }

    /// Takes one run of at most `wanted` blocks.
    fn take(&mut self, stream: Stream, wanted: u64) -> Result<Range<u64>> {
        let mut run = self.run_at(self.cursors[stream as usize].clone(), wanted)?;
        let enough = match stream {
            // The run most likely goes on in the next group.
            Stream::Data if run.end.is_multiple_of(GROUP_BLOCKS) => 1,
            Stream::Data if wanted >= STREAMING_BLOCKS => REMNANT_BLOCKS_MIN,
            Stream::Data => wanted,
            Stream::FirstTwin | Stream::SecondTwin => 1,
        };
        if run.end - run.start < enough {
            self.cursors[stream as usize] = self.relocate(stream, wanted)?;
            run = self.run_at(self.cursors[stream as usize].clone(), wanted)?;
        }
        let group = run.start / GROUP_BLOCKS;
        let (present, _) = self.group_mut(group)?;
        for (word, mask) in masks(run.start % GROUP_BLOCKS..run.end - group * GROUP_BLOCKS) {
            present[word] |= mask;
        }
        self.used_blocks += run.end - run.start;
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
    fn relocate(&mut self, stream: Stream, wanted: u64) -> Result<Range<u64>> {
        let attempts: SmallVec<[(usize, u64); 16]> = if stream == Stream::Data {
            let wanted = wanted.min(LONG_RUN_BLOCKS);
            let halves = iter::successors(Some(wanted), |&length| (length > 1).then_some(length / 2));
            let lengths = [LONG_RUN_BLOCKS, STREAMING_BLOCKS.max(wanted)].into_iter().chain(halves);
            lengths.map(|length| (DATA_ZONE, length)).chain([(2, 1), (0, 1)]).collect()
        } else {
            let (own, other) = (stream as usize, 2 - stream as usize);
            [(own, 64), (own, 8), (DATA_ZONE, 64), (own, 1), (DATA_ZONE, 8), (DATA_ZONE, 1), (other, 1)][..]
                .into()
        };
        for (index, length) in attempts {
            if length > self.ceilings[index] {
                continue;
            }
            let (zone, cursor) = (self.zones[index].clone(), self.cursors[stream as usize].start);
            let from = match stream {
                _ if zone.contains(&cursor) => cursor,
                // Twins that overflow their zones still keep apart.
                Stream::SecondTwin if index == DATA_ZONE => zone.start.midpoint(zone.end),
                _ => zone.start,
            };
            for part in [from..zone.end, zone.start..zone.end.min(from + length)] {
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
        // Whatever is free now was free in the last sealed bitmap, so its summaries hide no run.
        let may_fit = |entry: super::Entry| u64::from(entry.rank) + length <= GROUP_BLOCKS;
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
