//! Drives a pool on modelled devices: its clients, and what would be its background threads.

use std::sync::Arc;
use std::time::Duration;

use loris_interface::{Clock, Progress};

use super::{Driver, Meter, PIECE_BYTES, PoolTarget, THREADS, Target};
use crate::Result;
use crate::model::{Happening, Nanoseconds, World, nanoseconds};
use crate::workload::{Operation, Request, Requests};

/// The processor time charged for a request or a background step, so that a cache hit is not free.
pub(crate) const CALL_CPU_NS: u64 = 10_000;
/// The same for each byte that a request reads or writes, in picoseconds.
pub(crate) const BYTE_CPU_PS: u64 = 250;

const POLL_NS: Nanoseconds = 250_000_000;
/// A policy that never rests is not waited for longer than this.
const REST_NS_MAX: Nanoseconds = 600_000_000_000;

const WORKERS: usize = THREADS.len();
/// Actors below this number are the workers, and those above it the clients.
const CONDUCTOR: usize = WORKERS;

/// One background thread.
#[derive(Clone, Copy)]
enum Worker {
    /// In a step. `again` if it is to take another at once.
    Stepping {
        again: bool,
    },
    Waiting,
}

pub(crate) struct VirtualTime {
    world: World,
    clock: Arc<dyn Clock>,
    target: Arc<PoolTarget>,
    workers: [Worker; WORKERS],
    /// When each worker last began a step, and whether it has an alarm set.
    polls: [(Nanoseconds, bool); WORKERS],
    buffer: Vec<u8>,
}

fn cpu_time(operation: Operation) -> Duration {
    let bytes = match operation {
        Operation::Create { bytes } | Operation::Read { bytes, .. } | Operation::Write { bytes, .. } => bytes,
        _ => 0,
    };
    Duration::from_nanos(CALL_CPU_NS + bytes.saturating_mul(BYTE_CPU_PS) / 1000)
}

impl VirtualTime {
    /// Starts on the pool that `format` makes on the devices of `world`.
    pub(crate) fn new(mut world: World, format: impl FnOnce() -> Result<PoolTarget>) -> Result<Self> {
        let target = Arc::new(world.act(CONDUCTOR, format)?);
        let mut this = Self {
            clock: world.clock(),
            world,
            target,
            workers: [Worker::Waiting; WORKERS],
            polls: [(0, false); WORKERS],
            buffer: vec![0; PIECE_BYTES as usize],
        };
        this.ring();
        this.wait_for_conductor();
        Ok(this)
    }

    pub(crate) fn pool(&self) -> &Arc<PoolTarget> {
        &self.target
    }

    /// Makes `call`, and lets time pass until it would have returned.
    pub(crate) fn call<T>(&mut self, call: impl FnOnce(&PoolTarget) -> T) -> T {
        let result = self.world.act(CONDUCTOR, || call(&self.target));
        self.wait_for_conductor();
        result
    }

    fn wait_for_conductor(&mut self) {
        while self.advance() != Some(Happening::Finished(CONDUCTOR)) {}
    }

    /// Lets time pass until something happens, and returns it unless it was the workers' business.
    fn advance(&mut self) -> Option<Happening> {
        match self.world.advance().expect("a worker is always in a step or has an alarm set") {
            Happening::Rung => self.ring(),
            Happening::Finished(worker) if worker < WORKERS => match self.workers[worker] {
                Worker::Stepping { again: true } => self.step(worker),
                _ => self.wait(worker),
            },
            Happening::Alarm(worker) if worker < WORKERS => {
                self.polls[worker].1 = false;
                match self.workers[worker] {
                    Worker::Waiting if self.world.now() >= self.polls[worker].0 + POLL_NS => {
                        self.step(worker)
                    }
                    Worker::Waiting => self.wait(worker),
                    Worker::Stepping { .. } => {}
                }
            }
            other => return Some(other),
        }
        None
    }

    fn ring(&mut self) {
        for worker in 0..WORKERS {
            match &mut self.workers[worker] {
                Worker::Stepping { again } => *again = true,
                Worker::Waiting => self.step(worker),
            }
        }
    }

    fn step(&mut self, worker: usize) {
        let progress = self.world.act(worker, || {
            self.clock.sleep(Duration::from_nanos(CALL_CPU_NS));
            self.target.stack().step(THREADS[worker])
        });
        self.workers[worker] = Worker::Stepping { again: progress == Progress::Worked };
        self.polls[worker].0 = self.world.now();
    }

    fn wait(&mut self, worker: usize) {
        self.workers[worker] = Worker::Waiting;
        let (stepped_at, has_alarm) = &mut self.polls[worker];
        if !std::mem::replace(has_alarm, true) {
            self.world.set_alarm(worker, *stepped_at + POLL_NS);
        }
    }

    fn start(&mut self, client: usize, request: &Request) -> Result<()> {
        self.world.act(CONDUCTOR + 1 + client, || {
            self.clock.sleep(cpu_time(request.operation));
            self.target.apply(request, &mut self.buffer)
        })
    }
}

impl Driver for VirtualTime {
    fn target(&self) -> &dyn Target {
        &*self.target
    }

    fn now(&self) -> Duration {
        Duration::from_nanos(self.world.now())
    }

    fn serve(
        &mut self,
        mut requests: Requests<'_>,
        clients: usize,
        origin: Duration,
        meter: &mut Meter,
    ) -> Result<()> {
        let mut free: Vec<_> = (0..clients).collect();
        let mut since = vec![Duration::ZERO; clients];
        let mut next = requests.next().transpose()?;
        let mut awaits_due = false;
        while next.is_some() || free.len() < clients {
            if let (Some(request), Some(&client), false) = (next, free.last(), awaits_due) {
                let due = request.due.map_or(self.world.now(), |due| nanoseconds(origin.saturating_add(due)));
                if due > self.world.now() {
                    self.world.set_alarm(CONDUCTOR, due);
                    awaits_due = true;
                } else {
                    free.pop();
                    since[client] = Duration::from_nanos(due);
                    self.start(client, &request)?;
                    next = requests.next().transpose()?;
                }
                continue;
            }
            match self.advance() {
                Some(Happening::Finished(actor)) => {
                    let client = actor - CONDUCTOR - 1;
                    meter.record(since[client], self.now(), &*self.target);
                    free.push(client);
                }
                Some(_) => awaits_due = false,
                None => {}
            }
        }
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        self.call(PoolTarget::sync)
    }

    fn rest(&mut self) {
        let deadline = self.world.now() + REST_NS_MAX;
        self.ring();
        while self.world.now() < deadline
            && !self.workers.iter().all(|worker| matches!(worker, Worker::Waiting))
        {
            self.advance();
        }
    }
}
