//! How much sequential read speed an HDD loses when it is kept nearly full and rewritten.

use std::collections::BTreeMap;
use std::time::Duration;

use loris_interface::BLOCK_BYTES;
use loris_logical::{Redundancy, TierStatus};

use super::{Bench, Check, OURS, finding};
use crate::run::{self, Driver, Meter, Rig, SsdFit, Tiers, VirtualTime};
use crate::workload::{FileKey, Operation, Plan, Request, Synthetic, Workload};
use crate::{Comparison, Hardware, Result, Run, scale};

const FULLNESS: f64 = 0.85;
const REWRITES: u64 = 10;
/// Times the built-in length of `file-server`: more than [`REWRITES`] take.
const LENGTH: f64 = 32.0;
/// Left alone, its files would grow to 640 KiB on average. They are held below that.
const MEAN_FILE_BYTES: u64 = 512 << 10;
/// The share of the disk that the large file takes.
const LARGE_FILE: f64 = 0.05;
/// Changes a second at full scale: about what the disk can take. A smaller disk gets fewer, so that
/// the space which waits for a checkpoint is as small a share of it.
const CHANGES_PER_S: f64 = 100.0;
const PIECE_BYTES: u64 = 1 << 20;

type Sizes = BTreeMap<FileKey, u64>;

/// The requests of `file-server` that change files, less the appends that would overfill the disk.
#[derive(Default)]
struct History {
    requests: Vec<Request>,
    /// What they leave.
    sizes: Sizes,
    /// What they write once the disk is first as full as it is kept.
    rewritten_bytes: u64,
}

impl History {
    fn of(workload: &dyn Workload, seed: u64, capacity_bytes: u64) -> Result<Self> {
        let (mut history, mut stored_bytes, mut filled) = (Self::default(), 0, false);
        for request in workload.set_up(seed)?.chain(workload.requests(seed)?) {
            let Request { file, operation, .. } = request?;
            let size = history.sizes.get(&file).copied().unwrap_or(0);
            let full = stored_bytes as f64 >= capacity_bytes as f64 * FULLNESS;
            filled |= full;
            let (operation, new_size) = match operation {
                Operation::Create { bytes } => (operation, bytes),
                Operation::Write { bytes, sync, .. } if !full => {
                    (Operation::Write { offset: size, bytes, sync }, size + bytes)
                }
                Operation::Delete => (operation, 0),
                _ => continue,
            };
            stored_bytes =
                stored_bytes + new_size.next_multiple_of(BLOCK_BYTES) - size.next_multiple_of(BLOCK_BYTES);
            history.sizes.insert(file, new_size);
            if operation == Operation::Delete {
                history.sizes.remove(&file);
            }
            history.requests.push(Request::new(file, operation));
            history.rewritten_bytes += if filled { new_size.saturating_sub(size) } else { 0 };
            if full && history.rewritten_bytes >= REWRITES * capacity_bytes {
                break;
            }
        }
        Ok(history)
    }
}

fn serve(
    driver: &mut VirtualTime,
    requests: impl Iterator<Item = Request> + Send,
    clients: usize,
) -> Result<()> {
    driver.serve(Box::new(requests.map(Ok)), clients, driver.now(), &mut Meter::unwatched())?;
    run::settle(driver)
}

fn create(driver: &mut VirtualTime, files: &Sizes) -> Result<()> {
    serve(driver, files.iter().map(|(&file, &bytes)| Request::new(file, Operation::Create { bytes })), 1)
}

/// Reads each of `files` from end to end with a cold cache, and returns the run and its megabytes a
/// second. They are taken out of order, so that no pool gains by their lying side by side.
fn read(driver: &mut VirtualTime, files: &Sizes) -> Result<(Run, f64)> {
    let mut scattered: Vec<_> = files.iter().collect();
    scattered.sort_by_key(|(file, _)| file.index.reverse_bits());
    let requests = scattered.into_iter().flat_map(|(&file, &size)| {
        let read = move |offset| Operation::Read { offset, bytes: PIECE_BYTES.min(size - offset) };
        (0..size).step_by(PIECE_BYTES as usize).map(move |offset| Ok(Request::new(file, read(offset))))
    });
    let plan = Plan { clients: 1, requests: requests.clone().count() as u64, ..Plan::default() };
    let run = run::measure(driver, Box::new(requests), &plan, &|_| ())?;
    let working_set_bytes = files.values().sum();
    let megabytes_per_s = working_set_bytes as f64 / 1e6 / run.duration_s;
    Ok((Run { working_set_bytes, ..run }, megabytes_per_s))
}

fn hdd(driver: &VirtualTime) -> TierStatus {
    driver.pool().stack().pool().status().tiers.pop().unwrap_or_default()
}

pub(super) fn run(bench: &Bench<'_>) -> Result<Comparison> {
    let seed = bench.only_seed()?;
    let workload = Synthetic::load("file-server")?.scaled(bench.scale)?.lengthened(LENGTH)?;
    let plan = workload.plan(seed)?;
    let rig = Rig {
        registry: bench.registry.clone(),
        policy: "hdd-only",
        tiers: Tiers::Both(SsdFit::with_room(plan.files * BLOCK_BYTES * 4)?),
        redundancy: Redundancy::Single,
        plan: &plan,
        cache_bytes: scale::cache_bytes(1.0),
        seed,
        follower: None,
    };
    let hdd_bytes = (((plan.files * MEAN_FILE_BYTES) as f64 / FULLNESS) as u64).next_multiple_of(PIECE_BYTES);
    let mut aged = rig.in_virtual_time(&Hardware::default(), hdd_bytes)?;
    let capacity_bytes = hdd(&aged).capacity_bytes;
    let history = History::of(&workload, seed, capacity_bytes)?;
    let paced = history.requests.iter().enumerate().map(|(done, request)| {
        (bench.on_progress)(done as f64 / history.requests.len() as f64);
        request.at(Duration::from_secs_f64(done as f64 / (CHANGES_PER_S * bench.scale)))
    });
    serve(&mut aged, paced, plan.clients)?;
    let fullness = hdd(&aged).used_bytes as f64 / capacity_bytes as f64;
    let mut fresh = rig.in_virtual_time(&Hardware::default(), hdd_bytes)?;
    create(&mut fresh, &history.sizes)?;

    let large =
        Sizes::from([(FileKey { set: 0, index: u64::MAX }, (capacity_bytes as f64 * LARGE_FILE) as u64)]);
    let read_both = |mut driver: VirtualTime| {
        let stored = read(&mut driver, &history.sizes)?;
        create(&mut driver, &large)?;
        Result::<_>::Ok([("its files", stored), ("a new large file", read(&mut driver, &large)?)])
    };
    let mut comparison = Comparison::default();
    let mut checks = Vec::new();
    for ((what, (fresh, before)), (_, (aged, after))) in read_both(fresh)?.into_iter().zip(read_both(aged)?) {
        let figures =
            format!("{what}: {after:.0} MB/s aged, {before:.0} MB/s fresh ({:.0}%)", 100.0 * after / before);
        checks.push(Check { holds: after >= 0.7 * before, figures });
        let labelled =
            |(policy, run): (&str, Run)| Run { workload: what.into(), policy: policy.into(), seed, ..run };
        comparison.runs.extend([("fresh", fresh), ("aged", aged)].map(labelled));
    }
    let claim =
        "An HDD kept 85% full and rewritten ten times by file-server keeps 70% of its sequential read speed.";
    comparison.findings.push(finding(OURS, claim, checks));
    comparison.notes.push(format!(
        "Virtual time, with all file data on a model of wd5000aaks. It was rewritten {:.1} times and ended {:.0}% \
         full. The fresh pool holds the same files, each written in one go.",
        history.rewritten_bytes as f64 / capacity_bytes as f64,
        100.0 * fullness
    ));
    Ok(comparison)
}
