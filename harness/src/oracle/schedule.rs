//! Decides, for each stretch between two uses of some data, whether it is spent on the SSD.
//!
//! A stay on the SSD costs its bytes times its length, and saves the HDD time of the request that
//! ends it. Stays are taken in order of saving over cost, each if the SSD has room throughout.

use std::collections::BTreeMap;
use std::ops::Range;

use loris_interface::BLOCK_BYTES;

use super::ranges::Ranges;
use crate::run::set_up_requests;
use crate::workload::{FileKey, Operation, Plan, Request, Workload};
use crate::{Error, Hardware, Profile, Result};

/// The whole run is held in memory, at about 150 bytes a request.
const REQUESTS_MAX: u64 = 10_000_000;
/// The SSD's room is accounted for at this many moments of the run.
const MOMENTS: usize = 2048;
/// About what a file's metadata takes of the SSD.
const METADATA_BYTES_PER_FILE: u64 = 512;

/// Requests go by their position, counted from the first of the set-up.
#[derive(Debug, Default)]
pub(super) struct Schedule {
    /// The whole blocks that each request touches, and whether it leaves their data as it is.
    pub(super) touches: Vec<(Range<u64>, bool)>,
    /// In order of position.
    pub(super) stays: Vec<Stay>,
}

/// The request at `from` leaves `range` on the SSD.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Stay {
    pub(super) from: usize,
    pub(super) range: Range<u64>,
}

/// The stays that one request ends. It is spared the HDD only if all of them are taken.
struct Bid {
    until: usize,
    stays: Range<usize>,
    saving_s: f64,
}

struct Auction<'a> {
    hdd: &'a Profile,
    last_touched: BTreeMap<FileKey, Ranges<usize>>,
    touches: Vec<(Range<u64>, bool)>,
    stays: Vec<Stay>,
    bids: Vec<Bid>,
}

fn blocks(offset: u64, bytes: u64) -> Range<u64> {
    let end = offset.saturating_add(bytes).checked_next_multiple_of(BLOCK_BYTES).unwrap_or(u64::MAX);
    if bytes == 0 { 0..0 } else { offset / BLOCK_BYTES * BLOCK_BYTES..end }
}

impl<'a> Auction<'a> {
    fn new(hdd: &'a Profile) -> Self {
        Self { hdd, last_touched: BTreeMap::new(), touches: Vec::new(), stays: Vec::new(), bids: Vec::new() }
    }

    fn add(&mut self, request: &Request) {
        // A write of part of a block has to read the block first.
        let (range, reads) = match request.operation {
            Operation::Create { bytes } => (blocks(0, bytes), false),
            Operation::Read { offset, bytes } => (blocks(offset, bytes), true),
            Operation::Write { offset, bytes, .. } => {
                (blocks(offset, bytes), !offset.is_multiple_of(BLOCK_BYTES))
            }
            Operation::Truncate { size } => (blocks(0, size).end..u64::MAX, false),
            Operation::Delete => (0..u64::MAX, false),
            Operation::Sync | Operation::Stat => (0..0, false),
        };
        let file = self.last_touched.entry(request.file).or_default();
        let ended = file.carve(range.clone());
        match request.operation {
            Operation::Delete => drop(self.last_touched.remove(&request.file)),
            Operation::Truncate { .. } => {}
            _ => file.insert(range.clone(), self.touches.len()),
        }
        self.bid(ended, reads);
        self.touches.push((range, matches!(request.operation, Operation::Read { .. })));
    }

    /// Data that is not read again saves only its share of a long write to the HDD.
    fn bid(&mut self, ended: Vec<(Range<u64>, usize)>, reads: bool) {
        let bytes: u64 = ended.iter().map(|(range, _)| range.end - range.start).sum();
        let first = self.stays.len();
        self.stays.extend(ended.into_iter().map(|(range, from)| Stay { from, range }));
        if bytes > 0 {
            let saving_s =
                if reads { self.hdd.random_read_s(bytes) } else { self.hdd.streamed_write_s(bytes) };
            self.bids.push(Bid { until: self.touches.len(), stays: first..self.stays.len(), saving_s });
        }
    }

    /// The run starts at position `start`: the set-up before it takes no time.
    fn settle(mut self, start: usize, room_bytes: u64) -> Schedule {
        for (_, mut file) in std::mem::take(&mut self.last_touched) {
            file.carve(0..u64::MAX).into_iter().for_each(|part| self.bid(vec![part], false));
        }
        let Self { touches, stays, bids, .. } = self;
        let time = |position: usize| (position + 1).saturating_sub(start);
        let moment = |position| (time(position) * MOMENTS).div_ceil(time(touches.len()));
        let bytes = |stay: &Stay| stay.range.end - stay.range.start;

        let cost = |bid: &Bid| -> f64 {
            let each = stays[bid.stays.clone()].iter();
            each.map(|stay| bytes(stay) as f64 * (time(bid.until) - time(stay.from)) as f64).sum()
        };
        let mut ranked: Vec<_> = bids.into_iter().map(|bid| (cost(&bid) / bid.saving_s, bid)).collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));

        let mut used = vec![0u64; MOMENTS];
        let mut taken = Vec::new();
        for (_, bid) in ranked {
            let stays = &stays[bid.stays];
            let span = |stay: &Stay| moment(stay.from)..moment(bid.until);
            let fitting = stays.iter().take_while(|stay| {
                let during = &mut used[span(stay)];
                let fits = during.iter().all(|used| used + bytes(stay) <= room_bytes);
                during.iter_mut().take_while(|_| fits).for_each(|used| *used += bytes(stay));
                fits
            });
            let fitted = fitting.count();
            if fitted == stays.len() {
                taken.extend_from_slice(stays);
                continue;
            }
            for stay in &stays[..fitted] {
                used[span(stay)].iter_mut().for_each(|used| *used -= bytes(stay));
            }
        }
        taken.sort_by_key(|stay| (stay.from, stay.range.start));
        Schedule { touches, stays: taken }
    }
}

pub(super) fn draw_up(
    workload: &dyn Workload,
    plan: &Plan,
    seed: u64,
    hardware: &Hardware,
    ssd_bytes: u64,
) -> Result<Schedule> {
    if plan.requests > REQUESTS_MAX {
        return Err(Error::Invalid(format!(
            "the oracle plans at most {REQUESTS_MAX} requests: use a shorter run"
        )));
    }
    let mut auction = Auction::new(&hardware.hdd);
    set_up_requests(workload, seed)?.try_for_each(|request| request.map(|request| auction.add(&request)))?;
    let start = auction.touches.len();
    workload.requests(seed)?.try_for_each(|request| request.map(|request| auction.add(&request)))?;
    Ok(auction.settle(start, ssd_bytes.saturating_sub(plan.files * METADATA_BYTES_PER_FILE)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The positions at which stays begin, when files of `sizes` blocks are read in `order`.
    fn stays(sizes: &[u64], order: &[u64], room_blocks: u64) -> Vec<usize> {
        let hdd = Profile::default_hdd();
        let mut auction = Auction::new(&hdd);
        let key = |index| FileKey { set: 0, index };
        let bytes = |index: u64| sizes[index as usize] * BLOCK_BYTES;
        for index in 0..sizes.len() as u64 {
            auction.add(&Request::new(key(index), Operation::Create { bytes: bytes(index) }));
        }
        for &index in order {
            auction.add(&Request::new(key(index), Operation::Read { offset: 0, bytes: bytes(index) }));
        }
        auction.settle(sizes.len(), room_blocks * BLOCK_BYTES).stays.iter().map(|stay| stay.from).collect()
    }

    #[test]
    fn with_room_for_one_file_it_holds_whichever_comes_back_sooner() {
        // File 0 from its creation and across its first two reads, and then file 1 across one.
        let from = stays(&[1, 1], &[0, 0, 0, 1, 1], 1);
        assert_eq!(from[..3], [0, 2, 3]);
        assert!(from.contains(&5) && !from.contains(&1), "{from:?}");
    }

    #[test]
    fn two_small_files_beat_one_large_one_that_is_read_first() {
        let from = stays(&[8, 1, 1], &[0, 1, 2], 8);
        assert_eq!(from[..2], [1, 2]);
    }
}
