//! What one request costs a disk, and what it costs flash.

use loris_interface::DeviceKind;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::profile::Figures;
use super::{Direction, Nanoseconds, Transfer};

/// The mean square root of the distance between two random places on a stroke of length one.
const MEAN_ROOT_DISTANCE: f64 = 8.0 / 15.0;

/// A disk reads on by this much after a read, and keeps as much of what it has passed.
const LOOK_AHEAD_BYTES: u64 = 1 << 20;
/// SATA II, for what comes out of a disk's buffer. A disk that is faster itself keeps its own rate.
const INTERFACE_BYTES_PER_S: f64 = 300e6;

/// A drive without its queue.
pub(super) struct Mechanism {
    figures: Figures,
    size_bytes: u64,
    random: ChaCha8Rng,
    /// The end of the last request on a disk, and of the last write on flash.
    head: u64,
    /// When the platter, or the bus that the flash channels share, is next free.
    free_at: Nanoseconds,
    /// On a disk, the unbroken read that ends at the head: its start, and when the head was there.
    pass: Option<(u64, Nanoseconds)>,
}

/// The course of one request.
#[derive(Clone, Copy)]
pub(super) struct Service {
    pub(super) ends_at: Nanoseconds,
    /// Its own time, without waiting for the bus.
    pub(super) time: Nanoseconds,
}

fn rounded(seconds: f64) -> Nanoseconds {
    (seconds * 1e9).round() as Nanoseconds
}

impl Mechanism {
    pub(super) fn new(figures: Figures, size_bytes: u64, seed: u64) -> Self {
        Self { figures, size_bytes, random: ChaCha8Rng::seed_from_u64(seed), head: 0, free_at: 0, pass: None }
    }

    /// How many requests it serves at once.
    pub(super) fn parallelism(&self) -> usize {
        self.figures.parallelism()
    }

    /// How far out of its way `transfer` lies. What the head has just passed counts as a little
    /// farther than what lies ahead, so that neighbours are served in ascending order.
    pub(super) fn distance(&self, transfer: &Transfer) -> u64 {
        match self.figures.kind {
            DeviceKind::Ssd => 0,
            DeviceKind::Hdd if transfer.offset >= self.head => transfer.offset - self.head,
            DeviceKind::Hdd => self.head - transfer.offset + self.track_bytes(),
        }
    }

    /// What `transfer` usually takes when it follows one that ended at `previous_end`.
    pub(super) fn typical(&self, transfer: &Transfer, previous_end: u64) -> Nanoseconds {
        let streams = self.figures.kind == DeviceKind::Hdd
            && transfer.offset.abs_diff(previous_end) <= LOOK_AHEAD_BYTES;
        let access_s = if streams { 0.0 } else { self.figures.access_s(transfer.direction) };
        rounded(access_s + self.figures.transfer_s(transfer.direction, transfer.bytes))
    }

    pub(super) fn serve(&mut self, now: Nanoseconds, transfer: &Transfer) -> Service {
        if let Some(service) = self.serve_from_pass(now, transfer) {
            return service;
        }
        let rotates = self.figures.kind == DeviceKind::Hdd;
        let access = rounded(if rotates { self.position_s(now, transfer) } else { self.flash_s(transfer) });
        let moving = rounded(self.figures.transfer_s(transfer.direction, transfer.bytes));
        self.free_at = self.free_at.max(now + access) + moving;
        if rotates || transfer.direction == Direction::Write {
            self.head = transfer.offset + transfer.bytes;
        }
        self.pass =
            (rotates && transfer.direction == Direction::Read).then_some((transfer.offset, self.free_at));
        Service { ends_at: self.free_at, time: access + moving }
    }

    /// A read near the last one needs no seek: its bytes are in the buffer, or on their way there.
    fn serve_from_pass(&mut self, now: Nanoseconds, read: &Transfer) -> Option<Service> {
        let (start, mut passed_at) = self.pass.filter(|_| read.direction == Direction::Read)?;
        if read.offset < start || read.offset.abs_diff(self.head) > LOOK_AHEAD_BYTES {
            return None;
        }
        let passing = |bytes| rounded(self.figures.transfer_s(Direction::Read, bytes));
        let ahead_bytes = (read.offset + read.bytes).saturating_sub(self.head);
        passed_at = passed_at.max(now.saturating_sub(passing(LOOK_AHEAD_BYTES))) + passing(ahead_bytes);
        let sending = rounded(read.bytes as f64 / INTERFACE_BYTES_PER_S).min(passing(read.bytes));
        self.free_at = passed_at.max(now + sending);
        self.head += ahead_bytes;
        self.pass = Some((start, passed_at));
        Some(Service { ends_at: self.free_at, time: self.free_at - now })
    }

    /// A write that continues the last one fills the same erase block, and is spared the penalty
    /// that some flash has for random writes.
    fn flash_s(&self, transfer: &Transfer) -> f64 {
        let random_s = self.figures.access_s(transfer.direction);
        let streams = transfer.direction == Direction::Write && transfer.offset == self.head;
        if streams { random_s.min(self.figures.access_s(Direction::Read)) } else { random_s }
    }

    fn track_bytes(&self) -> u64 {
        (self.figures.bytes_per_s(Direction::Read) * self.figures.rotation_s()) as u64
    }

    /// Seek and rotation.
    fn position_s(&mut self, now: Nanoseconds, transfer: &Transfer) -> f64 {
        let Self { figures, head, .. } = *self;
        let rotation_s = figures.rotation_s();
        if let Some(gap) = transfer.offset.checked_sub(head).filter(|gap| *gap < self.track_bytes()) {
            // It is on the track under the head, and the platter has turned on since the last request.
            let ahead_s = figures.transfer_s(Direction::Read, gap) - (now - self.free_at) as f64 / 1e9;
            return ahead_s.rem_euclid(rotation_s);
        }
        // The arm accelerates for half of the way, so a seek grows with the root of its distance.
        // The curve is fitted so that random requests over the whole disk give the profile's IOPS.
        let mean_seek_s = figures.access_s(transfer.direction) - rotation_s / 2.0;
        let stroke = transfer.offset.abs_diff(head) as f64 / self.size_bytes as f64;
        let travel_s = (mean_seek_s - figures.track_seek_s()) * stroke.sqrt() / MEAN_ROOT_DISTANCE;
        figures.track_seek_s() + travel_s + rotation_s * self.random.random::<f64>()
    }
}
