//! Writing the requests that pass the cache to a trace.

use std::fs::File;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use crossbeam::queue::ArrayQueue;
use loris_logical::plugin::{Access, AccessKind};
use loris_traces::{Operation, Recorder};

use super::job::Job;
use crate::control::{Progress, Recorded};

/// With the interval, this keeps up with over a million requests a second.
const QUEUE_REQUESTS_MAX: usize = 1 << 16;
/// The queue is polled, so that a request never pays for waking a thread.
const DRAIN_INTERVAL: Duration = Duration::from_millis(50);

struct Seen {
    time: Duration,
    file: u64,
    operation: Operation,
    range: Range<u64>,
    file_bytes: u64,
}

struct Tap {
    queue: ArrayQueue<Seen>,
    dropped: AtomicU64,
}

impl Tap {
    fn see(&self, access: &Access) {
        let seen = Seen {
            time: access.time,
            file: loris_naming::Inode::from(access.file.id).0,
            operation: if access.kind == AccessKind::Write { Operation::Write } else { Operation::Read },
            range: access.range.clone(),
            file_bytes: access.file.size,
        };
        if self.queue.push(seen).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn drain(&self, recorder: &mut Recorder<File>) -> std::io::Result<()> {
        let mut waiting = std::iter::from_fn(|| self.queue.pop()).take(QUEUE_REQUESTS_MAX);
        waiting.try_for_each(|seen| {
            recorder.record(seen.time, seen.file, seen.operation, seen.range, seen.file_bytes)
        })
    }
}

impl Job<'_> {
    /// Records into `output` until the client stops or the pool is unmounted.
    pub(super) fn record(&self, output: Option<OwnedFd>) -> Result<Recorded> {
        let output = output.context("the request names no file")?;
        let (mount, _) = crate::mounts::identify(&output)?;
        ensure!(mount != self.daemon.number, "a recording cannot be kept in the pool that it records");
        ensure!(!self.daemon.recording.swap(true, Ordering::SeqCst), "the pool is being recorded already");
        let tap = Arc::new(Tap { queue: ArrayQueue::new(QUEUE_REQUESTS_MAX), dropped: 0.into() });
        let tapped = tap.clone();
        self.stack.pool().tap(Some(Arc::new(move |access| tapped.see(access))));
        let recorded = self.write_trace(&tap, output.into());
        self.stack.pool().tap(None);
        self.daemon.recording.store(false, Ordering::SeqCst);
        recorded.context("cannot write the recording")
    }

    fn write_trace(&self, tap: &Tap, output: File) -> std::io::Result<Recorded> {
        // Only now, so that a refused command has not emptied the file of the one that runs.
        output.set_len(0)?;
        let mut recorder = Recorder::new(output)?;
        while self.report(Progress { done: recorder.requests(), ..Progress::default() }).is_continue() {
            std::thread::sleep(DRAIN_INTERVAL);
            tap.drain(&mut recorder)?;
        }
        // Writes that the cache still holds were made while recording.
        if let Err(error) = self.stack.sync() {
            tracing::debug!("the recording may lack the last writes: {error}");
        }
        tap.drain(&mut recorder)?;
        let recorded =
            Recorded { requests: recorder.requests(), dropped: tap.dropped.load(Ordering::Relaxed) };
        recorder.note_dropped(recorded.dropped);
        recorder.finish()?.sync_all()?;
        Ok(recorded)
    }
}
