//! The ranges that the slowest tier has yet to get, gathered in windows.

use std::ops::Range;
use std::time::Duration;

use loris_logical::plugin::{
    Access, AccessKind, Action, Event, FileId, PoolView, Proposal, Proposals, Refusal, Tier, TierSet,
};
use rangemap::RangeSet;

use super::{Key, Planner};

const REASON: &str = "written back";
/// What one range costs in a half-empty B-tree.
const RANGE_BYTES: u64 = 96;

/// Ranges that merge where they overlap or touch, and come out in disk order.
#[derive(Debug, Default)]
struct Window {
    ranges: RangeSet<Key>,
    bytes: u64,
    /// When its oldest write was made.
    since: Option<Duration>,
}

impl Window {
    fn overlap_bytes(&self, span: &Range<Key>) -> u64 {
        self.ranges
            .overlapping(span)
            .map(|held| held.end.min(span.end).at - held.start.max(span.start).at)
            .sum()
    }

    fn insert(&mut self, span: Range<Key>, time: Duration) {
        self.bytes += span.end.at - span.start.at - self.overlap_bytes(&span);
        self.ranges.insert(span);
        self.since = Some(self.since.map_or(time, |since| since.min(time)));
    }

    fn remove(&mut self, span: Range<Key>) {
        self.bytes -= self.overlap_bytes(&span);
        self.ranges.remove(span);
    }
}

/// One window fills while the one before it is copied.
#[derive(Debug)]
pub(crate) struct Backlog {
    window_bytes: u64,
    lag_max: Duration,
    ranges_max: usize,
    filling: Window,
    draining: Window,
    /// What has left `draining` for the mover's queue.
    queued_bytes: u64,
    planner: Planner,
}

impl Backlog {
    /// A window closes at `window_bytes`, or when its first write is `lag_max` old.
    pub(crate) fn new(window_bytes: u64, lag_max: Duration, memory_bytes_max: u64) -> Self {
        Self {
            window_bytes,
            lag_max,
            ranges_max: usize::try_from(memory_bytes_max / RANGE_BYTES / 2).unwrap_or(usize::MAX).max(16),
            filling: Window::default(),
            draining: Window::default(),
            queued_bytes: 0,
            planner: Planner::default(),
        }
    }

    /// All that is behind.
    pub(crate) fn bytes(&self) -> u64 {
        self.filling.bytes + self.draining.bytes + self.queued_bytes
    }

    /// What is due to be copied: all but a window that is still filling.
    pub(crate) fn due_bytes(&self) -> u64 {
        self.bytes() - self.filling.bytes.min(self.window_bytes)
    }

    /// Whether more ranges would not be remembered, so that writes must go to both tiers.
    pub(crate) fn is_full(&self) -> bool {
        self.filling.ranges.len() >= self.ranges_max
    }

    pub(crate) fn gauges(&self, pool: &PoolView) -> Vec<(&'static str, f64)> {
        let oldest =
            self.draining.since.into_iter().chain(self.filling.since).min().filter(|_| self.bytes() > 0);
        let lag = oldest.map_or(Duration::ZERO, |since| pool.now.saturating_sub(since));
        vec![("lag_bytes", self.bytes() as f64), ("lag_seconds", lag.as_secs_f64())]
    }

    pub(crate) fn observe(&mut self, access: &Access, pool: &PoolView) {
        if access.kind == AccessKind::Write {
            for (range, tiers) in &access.parts {
                self.add(access.file.id, range, *tiers, pool);
            }
        }
    }

    fn add(&mut self, file: FileId, range: &Range<u64>, tiers: TierSet, pool: &PoolView) {
        if !tiers.contains(pool.slowest()) && !range.is_empty() {
            if self.is_full() {
                self.let_one_go();
            }
            self.filling.insert(Key::span(file, range.clone()), pool.now);
        }
    }

    /// Out of memory, with writes or reports still coming. A range that is let go is written back
    /// when it is evicted, or when the pool next reports it.
    fn let_one_go(&mut self) {
        if let Some(first) = self.filling.ranges.first().cloned() {
            self.filling.remove(first);
        }
    }

    pub(crate) fn notice(&mut self, event: &Event, pool: &PoolView) {
        match event {
            Event::Done { proposal, .. } | Event::Refused { proposal, .. } if proposal.reason == REASON => {
                self.planner.notice(event, pool);
                self.queued_bytes =
                    self.queued_bytes.saturating_sub(proposal.range.end - proposal.range.start);
                if let Event::Refused { why: Refusal::NoSpace | Refusal::Busy | Refusal::Failed, .. } = event
                {
                    let since = self.draining.since.unwrap_or(pool.now);
                    self.filling.insert(Key::span(proposal.file, proposal.range.clone()), since);
                }
            }
            Event::Resident { file, range, tiers, .. } if tiers.contains(Tier::FASTEST) => {
                self.add(file.id, &(range.start..range.end.min(file.size)), *tiers, pool);
            }
            Event::Gone { file, .. } => {
                self.filling.remove(Key::span(*file, 0..u64::MAX));
                self.draining.remove(Key::span(*file, 0..u64::MAX));
            }
            _ => {}
        }
    }

    /// Closes the window if it is due, and hands the mover what it can take.
    pub(crate) fn propose(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        if self.draining.bytes + self.queued_bytes == 0 {
            let is_old =
                self.filling.since.is_some_and(|since| pool.now.saturating_sub(since) >= self.lag_max);
            let is_due = is_old || self.filling.bytes >= self.window_bytes || self.is_full();
            self.draining = if is_due { std::mem::take(&mut self.filling) } else { Window::default() };
        }
        if self.draining.bytes == 0 {
            return;
        }
        let mut plan = self.planner.plan(pool);
        // Short batches, so that evictions do not wait behind a whole window.
        for _ in pool.queued..256 {
            let Some(span) = self.draining.ranges.first().cloned().filter(|_| plan.may_lower()) else {
                break;
            };
            let (range, action) = (span.start.at..span.end.at, Action::Copy(pool.slowest()));
            self.queued_bytes += range.end - range.start;
            plan.push(Proposal::new(span.start.file(), action, REASON).within(range), 0, None);
            self.draining.remove(span);
        }
        self.planner.submit(plan, proposals);
    }
}
