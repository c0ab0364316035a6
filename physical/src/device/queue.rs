//! The writes that a device has accepted and not yet finished.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::aligned::Aligned;
use super::handle::Handle;

const REQUESTS_MAX: usize = 256;
const QUEUED_BYTES_MAX: u64 = 8 << 20;
const SPARE_BYTES_MAX: usize = 10 << 20;

struct Request {
    ticket: u64,
    range: Range<u64>,
    /// `None` once a thread has begun it.
    data: Option<Aligned>,
}

impl Request {
    fn overlaps(&self, range: &Range<u64>) -> bool {
        self.range.start < range.end && range.start < self.range.end
    }
}

#[derive(Default)]
struct State {
    /// In order of ticket.
    requests: VecDeque<Request>,
    next_ticket: u64,
    queued_bytes: u64,
    /// The last write that needs a flush has a ticket below this.
    written_below: u64,
    flushed_below: u64,
    spares: Vec<Aligned>,
    spare_bytes: usize,
    /// The kernel reports a lost write once. It must fail every later flush as well.
    failure: Option<(io::ErrorKind, String)>,
    closing: bool,
}

impl State {
    fn check(&self) -> io::Result<()> {
        self.failure.as_ref().map_or(Ok(()), |(kind, message)| Err(io::Error::new(*kind, message.clone())))
    }

    fn record(&mut self, outcome: io::Result<()>) {
        if let (Err(error), None) = (outcome, &self.failure) {
            self.failure = Some((error.kind(), error.to_string()));
        }
    }

    /// Begins the first waiting request that no earlier one overlaps.
    fn begin(&mut self) -> Option<(u64, Range<u64>, Aligned)> {
        let ready = |&index: &usize| {
            let request = &self.requests[index];
            request.data.is_some()
                && !self.requests.range(..index).any(|other| other.overlaps(&request.range))
        };
        let index = (0..self.requests.len()).find(ready)?;
        let request = &mut self.requests[index];
        Some((request.ticket, request.range.clone(), request.data.take()?))
    }
}

pub(super) struct Queue {
    queued_bytes_max: u64,
    state: Mutex<State>,
    /// The length of the queue, so that reads pass an empty one without its lock.
    unfinished: AtomicUsize,
    /// The kernel tells only one of two flushes that a write was lost, so each must have recorded
    /// its outcome before the next can succeed.
    flushing: Mutex<()>,
    submitted: Condvar,
    finished: Condvar,
}

impl Queue {
    /// A small device gets a short queue, which fits the margin that it has as a sparse image.
    pub(super) fn new(device_bytes: u64) -> Self {
        Self {
            queued_bytes_max: (device_bytes / 8).clamp(1, QUEUED_BYTES_MAX),
            state: Mutex::default(),
            unfinished: AtomicUsize::new(0),
            flushing: Mutex::default(),
            submitted: Condvar::new(),
            finished: Condvar::new(),
        }
    }

    /// An aligned copy of `data`.
    pub(super) fn copy(&self, data: &[u8]) -> Aligned {
        let mut state = self.state.lock();
        let fits = |spare: &Aligned| spare.capacity() == data.len().next_power_of_two();
        let found = state.spares.iter().rposition(fits);
        let mut buffer = found.map(|index| state.spares.remove(index)).unwrap_or_default();
        state.spare_bytes -= buffer.capacity();
        drop(state);
        buffer.slice(data.len()).copy_from_slice(data);
        buffer
    }

    /// Takes back a buffer from [`Self::copy`].
    pub(super) fn recycle(&self, buffer: Aligned) {
        let mut state = self.state.lock();
        state.spare_bytes += buffer.capacity();
        state.spares.push(buffer);
        while state.spare_bytes > SPARE_BYTES_MAX || state.spares.len() > REQUESTS_MAX {
            state.spare_bytes -= state.spares.remove(0).capacity();
        }
    }

    /// Queues a write for [`Self::serve`], once there is room.
    pub(super) fn submit(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let buffer = self.copy(data);
        let mut state = self.state.lock();
        self.finished.wait_while(&mut state, |state| {
            state.requests.len() >= REQUESTS_MAX || state.queued_bytes >= self.queued_bytes_max
        });
        state.check()?;
        state.written_below = self.push(&mut state, offset..offset + data.len() as u64, Some(buffer)) + 1;
        drop(state);
        self.submitted.notify_one();
        Ok(())
    }

    /// Runs `work` on this thread, in its turn among the writes that overlap `range`.
    pub(super) fn in_turn<T>(&self, range: Range<u64>, work: impl FnOnce() -> T) -> T {
        let mut state = self.state.lock();
        let ticket = self.push(&mut state, range.clone(), None);
        self.wait_for_overlaps(&mut state, &range, ticket);
        let outcome = MutexGuard::unlocked(&mut state, work);
        self.finish(&mut state, ticket);
        outcome
    }

    /// Returns once a read of `range` sees every write so far.
    pub(super) fn settle(&self, range: Range<u64>) {
        if self.unfinished.load(Ordering::Acquire) != 0 {
            let mut state = self.state.lock();
            let ticket = state.next_ticket;
            self.wait_for_overlaps(&mut state, &range, ticket);
        }
    }

    /// Whether every write that was submitted is durable.
    pub(super) fn is_flushed(&self) -> io::Result<bool> {
        let state = self.state.lock();
        state.check().map(|()| state.flushed_below >= state.written_below)
    }

    /// Waits for the writes so far, but for no later one, and flushes them.
    pub(super) fn flush(&self, handle: &Handle) -> io::Result<()> {
        let mut state = self.state.lock();
        let below = state.written_below;
        self.finished
            .wait_while(&mut state, |state| state.requests.front().is_some_and(|first| first.ticket < below));
        state.check()?;
        MutexGuard::unlocked(&mut state, || self.durably(|| handle.flush()))?;
        state.flushed_below = state.flushed_below.max(below);
        state.check()
    }

    /// Runs a call that flushes, alone, and records its outcome.
    pub(super) fn durably(&self, call: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let _flushing = self.flushing.lock();
        self.record(call())
    }

    /// Remembers `outcome` if it is a failure, and returns the first failure so far.
    pub(super) fn record(&self, outcome: io::Result<()>) -> io::Result<()> {
        let mut state = self.state.lock();
        state.record(outcome);
        state.check()
    }

    /// The life of a writer thread.
    pub(super) fn serve(&self, handle: &Handle) {
        let mut state = self.state.lock();
        loop {
            if let Some((ticket, range, mut buffer)) = state.begin() {
                let outcome = MutexGuard::unlocked(&mut state, || {
                    let outcome = handle.write(range.start, buffer.slice((range.end - range.start) as usize));
                    self.recycle(buffer);
                    outcome
                });
                state.record(outcome);
                self.finish(&mut state, ticket);
            } else if state.closing {
                // What still waits does so for a running request, whose thread will come to it.
                return;
            } else {
                self.submitted.wait(&mut state);
            }
        }
    }

    /// Lets the writer threads end once the queue is empty.
    pub(super) fn close(&self) {
        self.state.lock().closing = true;
        self.submitted.notify_all();
    }

    fn push(&self, state: &mut State, range: Range<u64>, data: Option<Aligned>) -> u64 {
        let ticket = state.next_ticket;
        state.next_ticket += 1;
        state.queued_bytes += range.end - range.start;
        state.requests.push_back(Request { ticket, range, data });
        self.unfinished.store(state.requests.len(), Ordering::Release);
        ticket
    }

    fn finish(&self, state: &mut State, ticket: u64) {
        let index = state.requests.partition_point(|request| request.ticket < ticket);
        let Some(request) = state.requests.remove(index) else { return };
        state.queued_bytes -= request.range.end - request.range.start;
        self.unfinished.store(state.requests.len(), Ordering::Release);
        self.finished.notify_all();
        if state.requests.iter().any(|other| other.overlaps(&request.range)) {
            self.submitted.notify_all();
        }
    }

    fn wait_for_overlaps(&self, state: &mut MutexGuard<'_, State>, range: &Range<u64>, below: u64) {
        self.finished.wait_while(state, |state| {
            state.requests.iter().any(|request| request.ticket < below && request.overlaps(range))
        });
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use super::*;

    #[test]
    fn a_queued_write_that_fails_fails_every_later_flush_and_write() {
        let image = tempfile::NamedTempFile::new().unwrap();
        let (read_only, queue) =
            (Handle::new(File::open(&image).unwrap(), false).unwrap(), Queue::new(8 << 20));
        queue.submit(0, &[1; crate::BLOCK]).unwrap();
        queue.close();
        queue.serve(&read_only);
        assert!(queue.flush(&read_only).is_err() && queue.flush(&read_only).is_err());
        assert!(queue.submit(0, &[1; crate::BLOCK]).is_err() && queue.is_flushed().is_err());
    }
}
