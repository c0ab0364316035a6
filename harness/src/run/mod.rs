//! One workload on one file system, in virtual time or in real time.

mod directory;
mod meter;
mod pool;
mod real_time;
mod rig;
mod sizing;
mod virtual_time;

use std::time::Duration;

use loris_stack::Background;

pub(crate) use self::directory::DirectoryTarget;
pub(crate) use self::meter::{Counters, Meter};
pub(crate) use self::pool::{Follower, PoolTarget};
pub(crate) use self::real_time::RealTime;
pub(crate) use self::rig::{Rig, Tiers};
pub(crate) use self::sizing::SsdFit;
pub(crate) use self::virtual_time::{BYTE_CPU_PS, CALL_CPU_NS, VirtualTime};
use crate::workload::{Operation, Plan, Request, Requests, Workload};
use crate::{Result, Run};

/// The longest single read or write. A longer request is made of several.
const PIECE_BYTES: u64 = 1 << 20;
/// All that workloads write. It is not zero, which some file systems would turn into holes.
const PATTERN: u8 = 0x5a;

/// The background threads of a mount.
const THREADS: [Background; 5] = [
    Background::WriteBack,
    Background::ReadAhead,
    Background::ReadAhead,
    Background::Mover,
    Background::Upkeep,
];

/// A file system under test.
pub(crate) trait Target: Sync {
    /// Carries out one request. `buffer` is [`PIECE_BYTES`] long.
    fn apply(&self, request: &Request, buffer: &mut [u8]) -> Result<()>;

    /// Makes all that has been written durable.
    fn sync(&self) -> Result<()>;

    /// Empties the page cache of what is clean.
    fn drop_cache(&self) -> Result<()>;

    fn counters(&self) -> Counters;
}

/// Makes requests of a target, and keeps its background work going meanwhile.
pub(crate) trait Driver {
    fn target(&self) -> &dyn Target;

    fn now(&self) -> Duration;

    /// Serves all of `requests`, `clients` at a time. Their due times count from `origin`.
    fn serve(
        &mut self,
        requests: Requests<'_>,
        clients: usize,
        origin: Duration,
        meter: &mut Meter,
    ) -> Result<()>;

    /// [`Target::sync`], timed.
    fn sync(&mut self) -> Result<()>;

    /// Lets the background work catch up.
    fn rest(&mut self);
}

/// The requests that [`set_up`] makes.
pub(crate) fn set_up_requests(workload: &dyn Workload, seed: u64) -> Result<Requests<'_>> {
    Ok(Box::new(workload.set_up(seed)?.flat_map(|request| -> Requests<'_> {
        match request {
            Ok(request) => Box::new(in_pieces(request).map(Ok)),
            Err(error) => Box::new(std::iter::once(Err(error))),
        }
    })))
}

/// Makes the files of `workload`, and then [`settle`]s.
pub(crate) fn set_up(driver: &mut dyn Driver, workload: &dyn Workload, seed: u64) -> Result<()> {
    driver.serve(set_up_requests(workload, seed)?, 1, driver.now(), &mut Meter::unwatched())?;
    settle(driver)
}

/// Leaves the target at rest with a cold cache.
pub(crate) fn settle(driver: &mut dyn Driver) -> Result<()> {
    driver.sync()?;
    driver.rest();
    driver.sync()?;
    driver.target().drop_cache()
}

/// Warms the target up and measures it. `advanced` is told of each batch of requests served.
///
/// The measurement starts with nothing dirty and ends with nothing dirty, so it pays for its own
/// writes and for no others.
pub(crate) fn measure(
    driver: &mut dyn Driver,
    mut requests: Requests<'_>,
    plan: &Plan,
    advanced: &(dyn Fn(u64) + Sync),
) -> Result<Run> {
    let mut origin = driver.now();
    let mut meter = Meter::new(plan.requests, origin, driver.target().counters(), advanced);
    if plan.warm_up_requests > 0 {
        let warm_up = requests.by_ref().take(plan.warm_up_requests as usize);
        driver.serve(Box::new(warm_up), plan.clients, origin, &mut meter)?;
        let paused_at = driver.now();
        driver.sync()?;
        origin += driver.now() - paused_at;
    }
    meter.begin(driver.now(), driver.target().counters());
    driver.serve(requests, plan.clients, origin, &mut meter)?;
    driver.sync()?;
    Ok(meter.finish(driver.now(), driver.target().counters()))
}

/// The offset and length of each call that a read or a write is made of.
fn pieces(offset: u64, bytes: u64) -> impl Iterator<Item = (u64, usize)> {
    let starts = (0..bytes).step_by(PIECE_BYTES as usize);
    starts.map(move |done| (offset.saturating_add(done), (bytes - done).min(PIECE_BYTES) as usize))
}

/// A long write as a row of short ones, between which the background work gets its turns.
fn in_pieces(request: Request) -> impl Iterator<Item = Request> + Send {
    let (first, offset, bytes) = match request.operation {
        Operation::Create { bytes } if bytes > PIECE_BYTES => {
            (Some(Operation::Create { bytes: 0 }), 0, bytes)
        }
        Operation::Write { offset, bytes, sync: false } => (None, offset, bytes),
        whole => (Some(whole), 0, 0),
    };
    let rest = pieces(offset, bytes).map(|(offset, bytes)| Operation::Write {
        offset,
        bytes: bytes as u64,
        sync: false,
    });
    first.into_iter().chain(rest).map(move |operation| Request::new(request.file, operation))
}

/// `bytes` of what workloads write.
fn pattern(bytes: usize) -> &'static [u8] {
    static PIECE: std::sync::LazyLock<Vec<u8>> =
        std::sync::LazyLock::new(|| vec![PATTERN; PIECE_BYTES as usize]);
    &PIECE[..bytes]
}
