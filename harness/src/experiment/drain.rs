//! What readers notice while the mover empties a full SSD.

use std::collections::VecDeque;

use loris_logical::Setting;
use loris_logical::plugin::{Action, Event, FileId, Plugin, Policy, PoolView, Proposal, Proposals, Tier};

use super::{Bench, Check, OURS, finding};
use crate::run::{self, Rig, SsdFit, Tiers};
use crate::{Comparison, Error, Hardware, Result, Run, scale};

/// Enough for a steady 99th percentile.
const IDLE_REQUESTS: usize = 5000;

/// Sends all that it is told of to the slowest tier, as fast as the mover takes it.
#[derive(Default)]
struct Drain(VecDeque<FileId>);

impl Policy for Drain {
    fn notice(&mut self, event: &Event, _pool: &PoolView) {
        if let Event::Resident { file, .. } = event {
            self.0.push_back(file.id);
        }
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        let room = Proposals::QUEUED_MAX.saturating_sub(pool.queued).min(self.0.len());
        self.0
            .drain(..room)
            .for_each(|file| proposals.push(Proposal::new(file, Action::Move(pool.slowest()), "drained")));
    }
}

pub(super) fn run(bench: &Bench<'_>) -> Result<Comparison> {
    let seed = bench.only_seed()?;
    let workload = bench.described(include_str!("../../workloads/experiments/bystander.toml"))?;
    let plan = workload.plan(seed)?;
    let mut comparison = Comparison::default();
    let mut checks = Vec::new();
    let mut registry = bench.registry.clone();
    registry.add_policy(Plugin::policy("drain", "Empties the faster tiers", |_| Ok(Drain::default())));
    for (tier, name) in [(Tier::FASTEST, "reads from the SSD"), (Tier(1), "reads from the HDD")] {
        let ssd_bytes = plan.idle_bytes + if tier == Tier::FASTEST { plan.working_set_bytes } else { 0 };
        let rig = Rig {
            registry: registry.clone(),
            policy: "ssd-only",
            tiers: Tiers::Both(SsdFit::with_room(ssd_bytes)?),
            redundancy: Default::default(),
            plan: &plan,
            cache_bytes: scale::cache_bytes(bench.scale),
            seed,
            follower: None,
        };
        let mut driver = rig.in_virtual_time(&Hardware::default(), rig.ample_bytes())?;
        let pool = driver.pool().clone();
        let set =
            |number, setting: Setting| pool.tops().nth(number).map(|top| pool.stack().set(top, setting));
        driver.call(|_| set(0, Setting::Pin(tier))).transpose().map_err(Error::other)?;
        run::set_up(&mut driver, &*workload, seed)?;
        let idle = run::measure(
            &mut driver,
            Box::new(workload.requests(seed)?.take(IDLE_REQUESTS)),
            &plan,
            &|_| (),
        )?;

        run::settle(&mut driver)?;
        let demoted_bytes = || pool.stack().pool().status().moves.demoted_bytes;
        let enough_bytes = demoted_bytes() + plan.idle_bytes / 20 * 19;
        driver.call(|_| set(1, Setting::Policy(Some("drain".into())))).transpose().map_err(Error::other)?;
        let meanwhile = workload.requests(seed)?.take_while(|_| demoted_bytes() < enough_bytes);
        let draining = run::measure(&mut driver, Box::new(meanwhile), &plan, &|_| ())?;

        let figures = format!(
            "{name}: p99 of {:.2} ms draining and {:.2} ms idle; {:.0} MB moved in {:.0} s",
            draining.p99_latency_us / 1e3,
            idle.p99_latency_us / 1e3,
            draining.moved_bytes as f64 / 1e6,
            draining.duration_s
        );
        let holds = demoted_bytes() >= enough_bytes && draining.p99_latency_us <= 2.0 * idle.p99_latency_us;
        checks.push(Check { holds, figures });
        let working_set_bytes = plan.working_set_bytes;
        comparison.runs.extend([("idle", idle), ("draining", draining)].map(|(policy, run)| Run {
            workload: name.into(),
            policy: policy.into(),
            seed,
            working_set_bytes,
            ..run
        }));
        (bench.on_progress)(checks.len() as f64 / 2.0);
    }
    let claim =
        "While the mover drains a full SSD, the p99 latency of readers is within twice its idle value.";
    comparison.findings.push(finding(OURS, claim, checks));
    comparison
        .notes
        .push("Virtual time, on models of vertex3 and wd5000aaks. Readers ask for 50 files a second.".into());
    Ok(comparison)
}
