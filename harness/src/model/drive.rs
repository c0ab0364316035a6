//! The queues in front of a drive: the host's queue of writes, and the drive's own.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use loris_interface::DeviceStats;
use slab::Slab;

use super::mechanism::{Mechanism, Service};
use super::{Direction, Nanoseconds, Transfer};

/// How many waiting requests a drive can choose among.
const QUEUE_DEPTH: usize = 32;
/// What the host queues for one device before a writer has to wait, as for a real device.
const WRITE_QUEUE_BYTES_MAX: u64 = 8 << 20;
/// How many queued writes the host has at the drive at once.
const WRITES_AT_DRIVE_MAX: usize = 4;
/// The host joins neighbouring queued writes up to this length.
const JOINED_BYTES_MAX: u64 = 1 << 20;

/// Who waits for a drive: a number that means something to the caller.
pub(super) type Waiter = usize;

/// What the caller of a drive has to do next.
pub(super) enum Effect {
    /// Let this waiter go on.
    Release(Waiter),
    /// Call [`Drive::complete`] with the ticket at this time.
    Complete { at: Nanoseconds, ticket: usize },
}

#[derive(Clone, Copy)]
enum Owner {
    Reader(Waiter),
    /// A queued write, by its number in the order of queueing.
    Queue(u64),
}

#[derive(Clone, Copy)]
struct Pending {
    transfer: Transfer,
    owner: Owner,
    typical: Nanoseconds,
}

pub(super) struct Drive {
    mechanism: Mechanism,
    stats: DeviceStats,

    /// Writers that found the host's queue full.
    blocked: VecDeque<(Waiter, Transfer)>,
    queued: VecDeque<(u64, Transfer)>,
    /// The bytes in `queued` and of the writes at the drive.
    queued_bytes: u64,
    writes_numbered: u64,
    writes_at_drive: BTreeSet<u64>,
    /// Each waits for the writes numbered below its figure.
    flushers: VecDeque<(Waiter, u64)>,

    /// At the drive, in order of arrival.
    waiting: VecDeque<Pending>,
    /// Served nearest first, and all before any that came later, so that none starves.
    sweep: Vec<Pending>,
    serving: Slab<(Pending, Service)>,
    /// The sum of `typical` over all that waits at the drive.
    backlog: Nanoseconds,
    last_end: u64,
    last_noted_end: u64,
}

impl Drive {
    pub(super) fn new(mechanism: Mechanism) -> Self {
        Self {
            mechanism,
            stats: DeviceStats::default(),
            blocked: VecDeque::new(),
            queued: VecDeque::new(),
            queued_bytes: 0,
            writes_numbered: 0,
            writes_at_drive: BTreeSet::new(),
            flushers: VecDeque::new(),
            waiting: VecDeque::new(),
            sweep: Vec::new(),
            serving: Slab::new(),
            backlog: 0,
            last_end: 0,
            last_noted_end: 0,
        }
    }

    pub(super) fn stats(&self) -> DeviceStats {
        self.stats
    }

    /// About how long a read that is noted `now` will take, queueing included.
    pub(super) fn expect(&mut self, now: Nanoseconds, read: &Transfer) -> Nanoseconds {
        let serving: Nanoseconds =
            self.serving.iter().map(|(_, (_, service))| service.ends_at.saturating_sub(now)).sum();
        let own = self.mechanism.typical(read, self.last_noted_end);
        self.last_noted_end = read.offset + read.bytes;
        (self.backlog + serving) / self.mechanism.parallelism() as u64 + own
    }

    /// A reader is released when its bytes have come, and a writer when its bytes are queued.
    pub(super) fn submit(&mut self, now: Nanoseconds, who: Waiter, what: Transfer, out: &mut Vec<Effect>) {
        match what.direction {
            Direction::Read => self.send(what, Owner::Reader(who)),
            Direction::Write => self.blocked.push_back((who, what)),
        }
        self.advance(now, out);
    }

    /// Releases `who` once all that is queued now has been written.
    pub(super) fn flush(&mut self, now: Nanoseconds, who: Waiter, out: &mut Vec<Effect>) {
        self.stats.flushes += 1;
        self.flushers.push_back((who, self.writes_numbered));
        self.advance(now, out);
    }

    pub(super) fn complete(&mut self, now: Nanoseconds, ticket: usize, out: &mut Vec<Effect>) {
        let (Pending { transfer, owner, .. }, Service { time, .. }) = self.serving.remove(ticket);
        match owner {
            Owner::Reader(who) => {
                self.stats.reads += 1;
                self.stats.read_bytes += transfer.bytes;
                self.stats.read_time += Duration::from_nanos(time);
                out.push(Effect::Release(who));
            }
            Owner::Queue(number) => {
                self.stats.writes += 1;
                self.stats.written_bytes += transfer.bytes;
                self.stats.write_time += Duration::from_nanos(time);
                self.writes_at_drive.remove(&number);
                self.queued_bytes -= transfer.bytes;
            }
        }
        self.advance(now, out);
    }

    fn advance(&mut self, now: Nanoseconds, out: &mut Vec<Effect>) {
        while self.queued_bytes < WRITE_QUEUE_BYTES_MAX
            && let Some((who, write)) = self.blocked.pop_front()
        {
            self.queue(write);
            out.push(Effect::Release(who));
        }
        while self.writes_at_drive.len() < WRITES_AT_DRIVE_MAX
            && let Some((number, write)) = self.queued.pop_front()
        {
            self.writes_at_drive.insert(number);
            self.send(write, Owner::Queue(number));
        }
        let unwritten = self.writes_at_drive.first().copied().unwrap_or(u64::MAX);
        while let Some((who, _)) = self.flushers.pop_front_if(|(_, below)| *below <= unwritten) {
            out.push(Effect::Release(who));
        }
        while self.serving.len() < self.mechanism.parallelism()
            && let Some(pending) = self.choose()
        {
            let service = self.mechanism.serve(now, &pending.transfer);
            self.backlog -= pending.typical;
            let ticket = self.serving.insert((pending, service));
            out.push(Effect::Complete { at: service.ends_at, ticket });
        }
    }

    fn queue(&mut self, write: Transfer) {
        self.queued_bytes += write.bytes;
        match self.queued.back_mut() {
            Some((_, last))
                if last.offset + last.bytes == write.offset
                    && last.bytes + write.bytes <= JOINED_BYTES_MAX =>
            {
                last.bytes += write.bytes;
            }
            _ => {
                self.queued.push_back((self.writes_numbered, write));
                self.writes_numbered += 1;
            }
        }
    }

    fn send(&mut self, transfer: Transfer, owner: Owner) {
        let typical = self.mechanism.typical(&transfer, self.last_end);
        self.last_end = transfer.offset + transfer.bytes;
        self.backlog += typical;
        self.waiting.push_back(Pending { transfer, owner, typical });
    }

    fn choose(&mut self) -> Option<Pending> {
        if self.sweep.is_empty() {
            self.sweep.extend(self.waiting.drain(..self.waiting.len().min(QUEUE_DEPTH)));
        }
        let nearest =
            (0..self.sweep.len()).min_by_key(|&at| self.mechanism.distance(&self.sweep[at].transfer))?;
        Some(self.sweep.remove(nearest))
    }
}
