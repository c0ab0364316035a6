//! How much sequential read speed an HDD loses when it is kept nearly full and rewritten.

use std::collections::BTreeMap;

use loris_interface::BLOCK_BYTES;

use super::{Bench, Check, OURS, finding};
use crate::run::{self, Driver, Meter, Rig, SsdFit, Tiers, VirtualTime};
use crate::workload::{FileKey, Operation, Plan, Request, Synthetic, Workload};
use crate::{Comparison, Hardware, Result, Run, scale};

const FULLNESS: f64 = 0.85;
const REWRITES: u64 = 10;
/// Times the built-in length of `file-server`: more than [`REWRITES`] take.
const LENGTH: f64 = 16.0;
/// The share of the disk that the large file takes.
const LARGE_FILE: f64 = 0.05;
const PIECE_BYTES: u64 = 1 << 20;

/// The sizes of the files that a stream of requests leaves.
#[derive(Default)]
struct Files {
    sizes: BTreeMap<FileKey, u64>,
    stored_bytes: u64,
    written_bytes: u64,
}

impl Files {
    fn follow(&mut self, request: &Request) {
        let (size, written) = match request.operation {
            Operation::Create { bytes } => (Some(bytes), bytes),
            Operation::Write { offset, bytes, .. } => (Some(offset + bytes), bytes),
            Operation::Delete => (None, 0),
            _ => return,
        };
        let blocks = |size: Option<u64>| size.unwrap_or(0).next_multiple_of(BLOCK_BYTES);
        self.stored_bytes = self.stored_bytes + blocks(size) - blocks(self.sizes.remove(&request.file));
        self.sizes.extend(size.map(|size| (request.file, size)));
        self.written_bytes += written;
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

/// Reads `files` from end to end with a cold cache, and returns the run and its megabytes a second.
fn read(driver: &mut VirtualTime, files: &BTreeMap<FileKey, u64>) -> Result<(Run, f64)> {
    let requests = files.iter().flat_map(|(&file, &size)| {
        let offsets = (0..size).step_by(PIECE_BYTES as usize);
        offsets.map(move |offset| {
            Ok(Request::new(file, Operation::Read { offset, bytes: PIECE_BYTES.min(size - offset) }))
        })
    });
    let plan = Plan { clients: 1, requests: requests.clone().count() as u64, ..Plan::default() };
    let run = run::measure(driver, Box::new(requests), &plan, &|_| ())?;
    let working_set_bytes = files.values().sum();
    let megabytes_per_s = working_set_bytes as f64 / 1e6 / run.duration_s;
    Ok((Run { working_set_bytes, ..run }, megabytes_per_s))
}

pub(super) fn run(bench: &Bench<'_>) -> Result<Comparison> {
    let seed = bench.only_seed()?;
    let workload = Synthetic::load("file-server")?.scaled(bench.scale)?.lengthened(LENGTH)?;
    let plan = workload.plan(seed)?;
    let set_up: Vec<_> = workload.set_up(seed)?.collect::<Result<_>>()?;
    let requests: Vec<_> = workload.requests(seed)?.collect::<Result<_>>()?;

    // The files grow until deletes balance the appends. The disk is sized for that steady state.
    let mut files = Files::default();
    let stored: Vec<_> =
        set_up.iter().chain(&requests).map(|it| (files.follow(it), files.stored_bytes).1).collect();
    let steady = &stored[stored.len() / 4..];
    let mean_bytes = steady.iter().map(|&bytes| bytes as f64).sum::<f64>() / steady.len() as f64;
    let hdd_bytes = ((mean_bytes / FULLNESS) as u64).next_multiple_of(PIECE_BYTES);

    // Rewrites count from when the disk is first that full.
    let growing = stored.iter().position(|&bytes| bytes as f64 >= mean_bytes).unwrap_or(0).max(set_up.len());
    let mut files = Files::default();
    let history = set_up.iter().chain(&requests).copied();
    history.clone().take(growing).for_each(|request| files.follow(&request));
    files.written_bytes = 0;
    let rewriting = history.clone().skip(growing).position(|request| {
        files.follow(&request);
        files.written_bytes >= REWRITES * hdd_bytes
    });
    let history = history.take(rewriting.map_or(usize::MAX, |last| growing + last + 1));

    let rig = Rig {
        registry: bench.registry.clone(),
        policy: "hdd-only",
        tiers: Tiers::Both(SsdFit::with_room(plan.files * BLOCK_BYTES * 4)?),
        redundancy: Default::default(),
        plan: &plan,
        cache_bytes: scale::cache_bytes(1.0),
        seed,
        follower: None,
    };
    let large =
        BTreeMap::from([(FileKey { set: 0, index: u64::MAX }, (hdd_bytes as f64 * LARGE_FILE) as u64)]);
    let create = |(&file, &bytes): (&FileKey, &u64)| Request::new(file, Operation::Create { bytes });
    let read_both = |mut driver: VirtualTime| {
        let stored = read(&mut driver, &files.sizes)?;
        serve(&mut driver, large.iter().map(create), 1)?;
        Result::<_>::Ok([("its files", stored), ("a new large file", read(&mut driver, &large)?)])
    };

    let mut fresh = rig.in_virtual_time(&Hardware::default(), hdd_bytes)?;
    serve(&mut fresh, files.sizes.iter().map(create), 1)?;
    let fresh = read_both(fresh)?;
    let mut aged = rig.in_virtual_time(&Hardware::default(), hdd_bytes)?;
    let length = history.clone().count() as f64;
    let watched =
        history.enumerate().map(|(done, request)| ((bench.on_progress)(done as f64 / length), request).1);
    serve(&mut aged, watched, plan.clients)?;
    let status = aged.pool().stack().pool().status();
    let fullness =
        status.tiers.last().map_or(0.0, |tier| 100.0 * tier.used_bytes as f64 / tier.capacity_bytes as f64);
    let aged = read_both(aged)?;

    let mut comparison = Comparison::default();
    let mut checks = Vec::new();
    for ((what, (fresh, before)), (_, (aged, after))) in fresh.into_iter().zip(aged) {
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
        "Virtual time, with all file data on a model of wd5000aaks. It was rewritten {:.1} times and ended {fullness:.0}% \
         full. The fresh pool holds the same files, each written in one go; both are read in order of creation.",
        files.written_bytes as f64 / hdd_bytes as f64
    ));
    Ok(comparison)
}
