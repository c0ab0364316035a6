//! Sharing the threads among files.
//!
//! The kernel has one queue for the read-ahead of all files, in which an SSD would wait behind a
//! disk. So it may send far more requests than there are threads. Those that a busy file cannot take
//! yet wait here, without a thread, while other files pass.

use std::collections::{BTreeMap, VecDeque};

use parking_lot::Mutex;

use crate::Inode;

/// Requests of one kind for one file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Lane {
    pub(super) inode: Inode,
    pub(super) writes: bool,
    /// How many may run at once.
    pub(super) width: usize,
}

struct State<Job> {
    running: Vec<Lane>,
    /// Bounded by what the kernel sends without an answer.
    waiting: BTreeMap<Lane, VecDeque<(Job, usize)>>,
    /// The sum of the sizes in `waiting`.
    waiting_bytes: usize,
    /// The lanes of `waiting`, the one that was served longest ago first.
    order: VecDeque<Lane>,
}

impl<Job> State<Job> {
    fn count(&self, lane: Lane) -> usize {
        self.running.iter().filter(|running| **running == lane).count()
    }
}

pub(super) struct Lanes<Job> {
    running_max: usize,
    state: Mutex<State<Job>>,
}

impl<Job> Lanes<Job> {
    pub(super) fn new(running_max: usize) -> Self {
        let state =
            State { running: Vec::new(), waiting: BTreeMap::new(), waiting_bytes: 0, order: VecDeque::new() };
        Self { running_max, state: Mutex::new(state) }
    }

    /// Whether the caller may run a job at once. If so, it calls [`Self::leave`] afterwards.
    pub(super) fn enter(&self, lane: Lane) -> bool {
        let mut state = self.state.lock();
        let is_free = state.running.len() < self.running_max && state.count(lane) < lane.width;
        state.running.extend(is_free.then_some(lane));
        is_free
    }

    /// The memory that the waiting jobs hold.
    pub(super) fn waiting_bytes(&self) -> usize {
        self.state.lock().waiting_bytes
    }

    /// Leaves `job`, which holds `bytes` of memory, to whoever ends one. If a job can run now, the
    /// caller gets it.
    pub(super) fn queue(&self, lane: Lane, job: Job, bytes: usize) -> Option<(Lane, Job)> {
        let mut state = self.state.lock();
        state.waiting_bytes += bytes;
        let jobs = state.waiting.entry(lane).or_default();
        jobs.push_back((job, bytes));
        if jobs.len() == 1 {
            state.order.push_back(lane);
        }
        self.next(&mut state)
    }

    /// Ends a job, and returns the next that the caller must run.
    pub(super) fn leave(&self, lane: Lane) -> Option<(Lane, Job)> {
        let mut state = self.state.lock();
        if let Some(own) = state.running.iter().position(|running| *running == lane) {
            state.running.swap_remove(own);
        }
        self.next(&mut state)
    }

    /// The oldest job of a lane that has the fewest running.
    fn next(&self, state: &mut State<Job>) -> Option<(Lane, Job)> {
        if state.running.len() >= self.running_max {
            return None;
        }
        // Among this many lanes, one has nothing running.
        let lanes = state.order.iter().take(self.running_max).enumerate();
        let (_, index) = lanes
            .filter_map(|(index, &lane)| {
                Some((state.count(lane), index)).filter(|(count, _)| *count < lane.width)
            })
            .min()?;
        let lane = state.order.remove(index)?;
        let mut jobs = state.waiting.remove(&lane)?;
        let (job, bytes) = jobs.pop_front()?;
        state.waiting_bytes -= bytes;
        if !jobs.is_empty() {
            state.waiting.insert(lane, jobs);
            state.order.push_back(lane);
        }
        state.running.push(lane);
        Some((lane, job))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STREAM: Lane = Lane { inode: Inode(10), writes: false, width: 2 };
    const OTHER: Lane = Lane { inode: Inode(11), writes: false, width: 2 };
    const THIRD: Lane = Lane { inode: Inode(12), writes: false, width: 2 };

    fn job(next: Option<(Lane, u32)>) -> Option<u32> {
        next.map(|(_, job)| job)
    }

    #[test]
    fn a_busy_file_holds_up_no_other_and_keeps_its_order() {
        let lanes = Lanes::new(3);
        assert!(lanes.enter(STREAM) && lanes.enter(STREAM) && !lanes.enter(STREAM));
        assert!((1..=2).all(|number| lanes.queue(STREAM, number, 10).is_none()));
        assert!(lanes.enter(OTHER) && !lanes.enter(THIRD));
        assert!(lanes.queue(THIRD, 3, 5).is_none());
        assert_eq!(lanes.waiting_bytes(), 25);

        assert_eq!(job(lanes.leave(STREAM)), Some(3));
        assert_eq!(job(lanes.leave(OTHER)), Some(1));
        assert_eq!(job(lanes.leave(THIRD)), None);
        assert_eq!(job(lanes.leave(STREAM)), Some(2));
        assert_eq!(lanes.waiting_bytes(), 0);
    }

    #[test]
    fn a_job_that_is_queued_after_the_last_has_ended_is_not_stranded() {
        let lanes = Lanes::new(1);
        assert!(lanes.enter(STREAM) && !lanes.enter(STREAM));
        assert_eq!(job(lanes.leave(STREAM)), None);
        assert_eq!(job(lanes.queue(STREAM, 1, 0)), Some(1));
        assert!(!lanes.enter(OTHER));
    }
}
