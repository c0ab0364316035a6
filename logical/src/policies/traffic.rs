//! Counts requests, and shows them to the policy, the tap and `top`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use loris_interface::{BLOCK_BYTES, DeviceKind, FileId};
use parking_lot::{Mutex, RwLock};

use super::Policies;
use crate::index::ranges::{Slots, Span, blocks_of, byte_count, bytes_of};
use crate::index::record::Record;
use crate::plugin::{Access, AccessKind, PoolView, TIERS_MAX, Tier, TierSet, TierView};
use crate::report::TierStatus;
use crate::volumes::OpenFile;

const BUSIEST_MAX: usize = 512;
/// How often the counts of the busiest files are halved.
const HALF_LIFE: Duration = Duration::from_secs(30);

/// Sees every request for file data that gets past the cache. It runs on the I/O path.
pub type Tap = Arc<dyn Fn(&Access) + Send + Sync>;

#[derive(Default)]
struct TierTraffic {
    reads: AtomicU64,
    writes: AtomicU64,
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
    last_nanoseconds: AtomicU64,
}

#[derive(Default)]
struct Busiest {
    counts: BTreeMap<FileId, u64>,
    halved_at: Duration,
}

impl Busiest {
    fn age(&mut self, now: Duration) {
        let halvings = now.saturating_sub(self.halved_at).as_secs() / HALF_LIFE.as_secs();
        if halvings > 0 || self.counts.len() >= BUSIEST_MAX {
            self.halved_at = now;
            self.counts.retain(|_, count| {
                *count >>= halvings.clamp(1, 63);
                *count > 0
            });
        }
    }
}

#[derive(Default)]
pub(crate) struct Traffic {
    tiers: [TierTraffic; TIERS_MAX],
    busiest: Mutex<Busiest>,
    tap: RwLock<Option<Tap>>,
}

impl Traffic {
    /// The traffic of `tier`, with the other fields empty.
    pub(crate) fn status(&self, tier: Tier) -> TierStatus {
        let traffic = &self.tiers[tier.index()];
        TierStatus {
            reads: traffic.reads.load(Relaxed),
            writes: traffic.writes.load(Relaxed),
            read_bytes: traffic.read_bytes.load(Relaxed),
            written_bytes: traffic.written_bytes.load(Relaxed),
            ..TierStatus::default()
        }
    }

    pub(crate) fn set_tap(&self, tap: Option<Tap>) {
        *self.tap.write() = tap;
    }

    pub(crate) fn hottest(&self, count: usize, now: Duration) -> Vec<(FileId, u64)> {
        let mut busiest = self.busiest.lock();
        busiest.age(now);
        let mut files: Vec<_> = busiest.counts.iter().map(|(&file, &requests)| (file, requests)).collect();
        files.sort_by_key(|&(_, requests)| std::cmp::Reverse(requests));
        files.truncate(count);
        files
    }

    pub(crate) fn requests(&self) -> u64 {
        self.tiers.iter().map(|tier| tier.reads.load(Relaxed) + tier.writes.load(Relaxed)).sum()
    }

    pub(super) fn forget(&self, file: FileId) {
        self.busiest.lock().counts.remove(&file);
    }

    /// Returns the tiers that served it.
    fn count(&self, access: &Access, now: Duration) -> TierSet {
        let read = access.kind == AccessKind::Read;
        let mut served = TierSet::EMPTY;
        for (range, tiers) in &access.parts {
            for tier in tiers.iter().take(if read { 1 } else { TIERS_MAX }) {
                let traffic = &self.tiers[tier.index()];
                if read { &traffic.read_bytes } else { &traffic.written_bytes }
                    .fetch_add(range.end - range.start, Relaxed);
                traffic.last_nanoseconds.fetch_max(now.as_nanos() as u64, Relaxed);
                served = served.with(tier);
            }
        }
        if let Some(traffic) = served.slowest().map(|tier| &self.tiers[tier.index()]) {
            if read { &traffic.reads } else { &traffic.writes }.fetch_add(1, Relaxed);
        }
        // Only a sample for display, so nobody waits for it.
        if let Some(mut busiest) = self.busiest.try_lock() {
            busiest.age(now);
            *busiest.counts.entry(access.file.id).or_default() += 1;
        }
        served
    }
}

/// A request for `spans`, as a policy sees it.
pub(crate) fn describe(
    file: FileId,
    record: &Record,
    kind: AccessKind,
    spans: &[Span],
    time: Duration,
) -> Access {
    let mut access = Access::default();
    (access.file, access.kind, access.time) = (record.view(file), kind, time);
    if let Some((first, last)) = spans.first().zip(spans.last()) {
        access.range = bytes_of(&(first.blocks.start..last.blocks.end));
    }
    for span in spans.iter().filter(|span| span.holding.current() != Slots::NONE) {
        let (range, tiers) = (bytes_of(&span.blocks), record.tiers(span.holding.current()));
        match access.parts.last_mut().filter(|last| (last.0.end, last.1) == (range.start, tiers)) {
            Some(last) => last.0.end = range.end,
            None => access.parts.push((range, tiers)),
        }
    }
    access
}

impl Policies {
    /// The blocks that the policy would have a read fetch, if they are more than it asks for.
    pub(crate) fn read_around(&self, file: &OpenFile, record: &Record, read: &Access) -> Option<Range<u64>> {
        let policy = (!read.is_on(Tier::FASTEST)).then(|| self.governor(file, record))??;
        let view = self.view();
        let wanted = self.call(policy, |policy| policy.read_around(read, &view));
        let blocks = blocks_of(&(wanted.start..wanted.end.min(record.size)));
        let fetched = bytes_of(&blocks);
        let wider =
            fetched.start <= read.range.start && read.range.end <= fetched.end && fetched != read.range;
        (wider && byte_count(&blocks) <= Access::FETCHED_BYTES_MAX).then_some(blocks)
    }

    /// Reports a request that has been served. For a read, `bytes` is all that was fetched.
    pub(crate) fn observe(&self, file: &OpenFile, record: &Record, mut access: Access, bytes: &[u8]) {
        if access.parts.is_empty() {
            return;
        }
        let now = self.clock.now();
        access.latency = now.saturating_sub(access.time);
        let served = self.traffic.count(&access, now);
        if let Some(tap) = &*self.traffic.tap.read() {
            tap(&access);
        }
        let Some(policy) = self.governor(file, record) else { return };
        if !bytes.is_empty() && served != TierSet::from(Tier::FASTEST) {
            let start = if access.fetched.is_empty() { access.range.start } else { access.fetched.start };
            self.stash.keep(file.id, start / BLOCK_BYTES, bytes);
        }
        if self.consult(policy, |policy, view, proposals| policy.observe(&access, view, proposals)) {
            self.clock.ring();
        }
    }

    /// The pool as policies see it.
    pub(crate) fn view(&self) -> PoolView {
        let members = self.roster.members();
        let rooms = self.ledger.rooms(&members);
        let mut view = PoolView::default();
        (view.now, view.wall_seconds) = (self.clock.now(), self.clock.wall().seconds);
        for tier in (0..=members.slowest.0).map(Tier) {
            let mut seen =
                TierView { capacity_bytes: self.ledger.tier_capacity(&rooms, tier), ..TierView::default() };
            for (member, room) in rooms.for_data().filter(|(member, _)| member.tier == tier) {
                let stats = member.module.as_ref().map(|module| module.stats()).unwrap_or_default();
                seen.used_bytes += room.used_bytes();
                seen.rotational |= member.kind == DeviceKind::Hdd;
                seen.devices += 1;
                seen.stats.reads += stats.reads;
                seen.stats.read_bytes += stats.read_bytes;
                seen.stats.read_time += stats.read_time;
                seen.stats.writes += stats.writes;
                seen.stats.written_bytes += stats.written_bytes;
                seen.stats.write_time += stats.write_time;
                seen.stats.flushes += stats.flushes;
            }
            let last = self.traffic.tiers[tier.index()].last_nanoseconds.load(Relaxed);
            seen.idle = view.now.saturating_sub(Duration::from_nanos(last));
            view.tiers.push(seen);
        }
        self.queue.describe(&mut view);
        view
    }
}
