//! Drives any target in real time, with a thread for each client.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use loris_interface::{Clock, Progress, SystemClock};
use loris_stack::Stack;
use parking_lot::{Condvar, Mutex};

use super::{Driver, Meter, PIECE_BYTES, THREADS, Target};
use crate::Result;
use crate::workload::{FileKey, Operation, Request, Requests};

const POLL: Duration = Duration::from_millis(250);
/// A policy that never rests is not waited for longer than this.
const REST_MAX: Duration = Duration::from_secs(60);

pub(crate) struct RealTime<'a> {
    target: &'a dyn Target,
    clock: &'a SystemClock,
    /// Background threads that have not yet found themselves idle.
    working: &'a AtomicUsize,
}

/// The files that requests are under way on, so that none overtakes the create or delete of its file.
#[derive(Default)]
struct Claims {
    /// The number of requests on each, and whether one has it to itself.
    held: Mutex<BTreeMap<FileKey, (usize, bool)>>,
    released: Condvar,
}

impl Claims {
    fn take(&self, request: &Request) {
        let alone = matches!(request.operation, Operation::Create { .. } | Operation::Delete);
        let mut held = self.held.lock();
        self.released
            .wait_while(&mut held, |held| held.get(&request.file).is_some_and(|claim| alone || claim.1));
        held.entry(request.file).or_insert((0, alone)).0 += 1;
    }

    fn release(&self, request: &Request) {
        let mut held = self.held.lock();
        match held.get_mut(&request.file) {
            Some((count, _)) if *count > 1 => *count -= 1,
            _ => drop(held.remove(&request.file)),
        }
        self.released.notify_all();
    }
}

/// Stops the background threads however the work ends.
struct StopOnDrop<'a>(&'a AtomicBool, &'a SystemClock);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
        self.1.ring();
    }
}

impl RealTime<'_> {
    /// Hands `work` a driver for `target`, while threads take the background steps of `stack`.
    pub(crate) fn with<T>(
        target: &dyn Target,
        stack: Option<&Stack>,
        clock: &SystemClock,
        work: impl FnOnce(&mut dyn Driver) -> T,
    ) -> T {
        let (stop, working) = (&AtomicBool::new(false), &AtomicUsize::new(0));
        thread::scope(|scope| {
            let _stop = StopOnDrop(stop, clock);
            for (stack, background) in stack.into_iter().flat_map(|stack| THREADS.map(|each| (stack, each))) {
                scope.spawn(move || {
                    let mut rings = 0;
                    while !stop.load(Relaxed) {
                        working.fetch_add(1, Relaxed);
                        while !stop.load(Relaxed) && stack.step(background) == Progress::Worked {}
                        working.fetch_sub(1, Relaxed);
                        rings = clock.wait(rings, POLL);
                    }
                });
            }
            work(&mut RealTime { target, clock, working })
        })
    }
}

impl Driver for RealTime<'_> {
    fn target(&self) -> &dyn Target {
        self.target
    }

    fn now(&self) -> Duration {
        self.clock.now()
    }

    fn serve(
        &mut self,
        requests: Requests<'_>,
        clients: usize,
        origin: Duration,
        meter: &mut Meter,
    ) -> Result<()> {
        let (stream, meter, claims) = (Mutex::new(requests.fuse()), Mutex::new(meter), Claims::default());
        let failure = Mutex::new(None);
        let serve_one = |buffer: &mut [u8]| -> Result<bool> {
            let mut stream = stream.lock();
            let Some(request) = stream.next().transpose()? else { return Ok(false) };
            let since = request.due.map_or(self.now(), |due| origin.saturating_add(due));
            self.clock.sleep(since.saturating_sub(self.now()));
            claims.take(&request);
            drop(stream);
            let outcome = self.target.apply(&request, buffer);
            claims.release(&request);
            meter.lock().record(since, self.now(), self.target);
            outcome.map(|()| failure.lock().is_none())
        };
        thread::scope(|scope| {
            for _ in 0..clients {
                scope.spawn(|| {
                    let mut buffer = vec![0; PIECE_BYTES as usize];
                    while serve_one(&mut buffer).map_err(|error| _ = failure.lock().get_or_insert(error))
                        == Ok(true)
                    {}
                });
            }
        });
        failure.into_inner().map_or(Ok(()), Err)
    }

    fn sync(&mut self) -> Result<()> {
        self.target.sync()
    }

    fn rest(&mut self) {
        let deadline = self.now() + REST_MAX;
        while self.working.load(Relaxed) > 0 && self.now() < deadline {
            self.clock.sleep(Duration::from_millis(10));
        }
    }
}
