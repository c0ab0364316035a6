//! The conformance kit: one call that puts a policy through all that the built-in ones go through.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use loris_interface::format_size;
use loris_logical::plugin::Registry;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::spy::{self, Sightings};
use crate::{Command, Mix, Operation, Plan, Setup, Simulation, Tally};

const FILE_BYTES: u64 = 256 << 10;
const READS: u32 = 1200;
/// How long a policy has to come to rest, and how long it must then stay so.
const REST: Duration = Duration::from_secs(300);
/// A policy thrashes if it copies more than this for each byte that is read.
const CHURN_MAX: f64 = 1.0;

/// What [`conform`] saw of a policy that broke nothing.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Conformance {
    /// What the runs covered.
    pub tally: Tally,
    /// The proposals that the mover refused, counted by reason. A few `Gone`, `Pinned` and
    /// `NoSpace` are normal, since files change and the runs fill the pool.
    pub refused: BTreeMap<String, u64>,
    /// The bytes that it copied between tiers for each byte read, once it had had time to learn a
    /// steady, skewed load on more data than the SSD holds.
    pub churn: f64,
    /// The bytes that it copied between five and ten minutes after the last request.
    pub restless_bytes: u64,
}

impl Conformance {
    /// Whether it copies more than is read, or never comes to rest.
    pub fn thrashes(&self) -> bool {
        self.churn > CHURN_MAX || self.restless_bytes > 0
    }
}

impl fmt::Display for Conformance {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Tally { commands, cuts, moves, .. } = self.tally;
        writeln!(formatter, "{commands} commands, {cuts} power cuts and {moves} moves: nothing lost")?;
        for (reason, count) in &self.refused {
            writeln!(formatter, "{count} proposals refused as {reason}")?;
        }
        write!(
            formatter,
            "{}: {:.2} bytes copied per byte read, and {} while idle",
            if self.thrashes() { "THRASHES" } else { "does not thrash" },
            self.churn,
            format_size(self.restless_bytes)
        )
    }
}

/// Why a policy does not conform. The same call fails in the same way again.
#[derive(Clone, PartialEq, Eq)]
pub struct Nonconformance(String);

impl fmt::Display for Nonconformance {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// As [`fmt::Display`], since this is what `unwrap` prints.
impl fmt::Debug for Nonconformance {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl std::error::Error for Nonconformance {}

/// Runs the policy that `spec` names under the reference model and the crash simulator, and then
/// under a steady load. It takes a few seconds.
///
/// It fails if the policy cannot be built, panics or proposes nonsense, or if the pool is ever
/// wrong. Thrashing and refused proposals are reported, for the caller to judge.
///
/// ```no_run
/// # let registry = loris_logical::plugin::Registry::default();
/// let report = loris_simulator::conform(&registry, "my-policy:window=10s")?;
/// assert!(!report.thrashes(), "{report}");
/// # Ok::<(), loris_simulator::Nonconformance>(())
/// ```
pub fn conform(registry: &Registry, spec: &str) -> Result<Conformance, Nonconformance> {
    registry.check(spec).map_err(|error| Nonconformance(error.to_string()))?;
    let sightings = Arc::new(Mutex::new(Sightings::default()));
    let registry = spy::registry(registry, spec, &sightings);
    let mut report = Conformance::default();
    for (seed, mix) in (0..).zip([Mix::Files, Mix::Pressure, Mix::Full, Mix::Volumes, Mix::Redundancy]) {
        let mut plan = Plan::new(spy::NAME, mix, seed);
        plan.cut_one_in *= 4;
        // A restless policy is reported, and does not fail.
        plan.must_rest = false;
        report.tally += plan.run(&registry).map_err(|failure| {
            Nonconformance(format!(
                "{spec}, mix {mix}, seed {seed}, step {}: {}",
                failure.step, failure.complaint
            ))
        })?;
    }
    steady_load(&registry, &mut report)
        .map_err(|complaint| Nonconformance(format!("{spec}, under a steady load: {complaint}")))?;
    let Sightings { refused, nonsense } = sightings.lock().clone();
    match nonsense {
        Some(proposal) => Err(Nonconformance(format!("{spec} proposes nonsense: {proposal:?}"))),
        None => Ok(Conformance { refused, ..report }),
    }
}

fn steady_load(registry: &Registry, report: &mut Conformance) -> Result<(), String> {
    let mut setup = Setup::new(registry, spy::NAME, 0);
    setup.options.bypass_cache = true;
    let simulation = &mut Simulation::new(setup)?;
    let files = (3 * Setup::SMALL_BYTES / 2 / FILE_BYTES) as u32;
    let pause = Command::Wait(Duration::from_millis(250));
    for file in 0..files {
        let path = file.to_string();
        simulation.run([Operation::create(&path), Operation::write(&path, 0, FILE_BYTES, file + 1)])?;
        simulation.step(pause.clone())?;
    }
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let reads: Vec<_> = (0..READS)
        .map(|_| {
            // Each doubling of the rank gets the same share of the reads, as under Zipf's law.
            let path = (f64::from(files + 1).powf(random.random()) as u32 - 1).to_string();
            [Operation::Read { path, offset: 0, length: FILE_BYTES }.into(), pause.clone()]
        })
        .collect();
    let (learning, steady) = reads.split_at(reads.len() / 2);
    copied_during(simulation, learning.as_flattened())?;
    report.churn =
        copied_during(simulation, steady.as_flattened())? as f64 / (steady.len() as u64 * FILE_BYTES) as f64;
    copied_during(simulation, &[Command::Wait(REST)])?;
    report.restless_bytes = copied_during(simulation, &[Command::Wait(REST)])?;
    report.tally += simulation.finish()?;
    simulation.set_aside().map_or(Ok(()), |reason| Err(format!("it was set aside: {reason}")))
}

fn copied_during(simulation: &mut Simulation, commands: &[Command]) -> Result<u64, String> {
    let copied = |simulation: &Simulation| {
        let moves = simulation.stack().pool().status().moves;
        moves.promoted_bytes + moves.demoted_bytes
    };
    let before = copied(simulation);
    simulation.run(commands.iter().cloned())?;
    Ok(copied(simulation) - before)
}
