//! A run that a few words name in full, so that any failure can be replayed.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use loris_logical::plugin::Registry;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::workload::{Generator, sequence, sequences, starting_point};
use crate::{Command, Cuts, Mix, Setup, Simulation, Tally, Wrapper};

/// One seeded run. The same plan always does the same.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The pool's policy.
    pub policy: String,
    /// What the run dwells on.
    pub mix: Mix,
    /// Decides the pool's options, the commands, and the outcome of each cut.
    pub seed: u64,
    /// How many commands are drawn.
    pub steps: u32,
    /// The power is cut at one in this many device requests, or at none if it is zero.
    pub cut_one_in: u32,
    /// What stands between the stack and the devices.
    pub wrapper: Wrapper,
    /// Whether the pool must come to rest when it is left alone at the end.
    pub must_rest: bool,
}

/// A run in which the pool was wrong. It prints with the command that replays it.
#[derive(Clone)]
#[non_exhaustive]
pub struct Failure {
    /// The run.
    pub plan: Plan,
    /// How many commands had been drawn.
    pub step: u32,
    /// What was wrong.
    pub complaint: String,
    /// How full each device was before that command.
    pub fullness: String,
    /// What the run had covered before that command.
    pub tally: Tally,
}

impl Plan {
    /// A run of 200 commands, cut about as often as its data allows at the same cost as others.
    pub fn new(policy: &str, mix: Mix, seed: u64) -> Self {
        let cut_one_in = match mix {
            Mix::Short => 1,
            Mix::Pressure | Mix::Full => 100,
            _ => 8,
        };
        Self {
            policy: policy.to_owned(),
            mix,
            seed,
            steps: 200,
            cut_one_in,
            wrapper: |device| device,
            must_rest: true,
        }
    }

    /// A plan for each sequence of up to `length` commands, cut at every device request.
    pub fn short_sequences(policy: &str, length: u32) -> impl Iterator<Item = Self> {
        (0..sequences(length)).map(|number| Self::new(policy, Mix::Short, number))
    }

    /// Runs it, with the plugins of `registry`.
    pub fn run(&self, registry: &Registry) -> Result<Tally, Box<Failure>> {
        self.run_watched(registry, &mut |_, _| Ok(()))
    }

    /// Runs it, and shows `watch` each command and the pool that it is about to meet.
    pub fn run_watched(
        &self,
        registry: &Registry,
        watch: &mut dyn FnMut(&Command, &Simulation) -> Result<(), String>,
    ) -> Result<Tally, Box<Failure>> {
        let (mut step, mut tally, mut fullness) = (0, Tally::default(), String::new());
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            self.drive(registry, &mut |command, simulation| {
                (step, tally) = (step + 1, simulation.tally());
                fullness = simulation.fullness();
                watch(command, simulation)
            })
        }));
        let outcome = outcome.unwrap_or_else(|panic| {
            let message =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
            Err(format!("it panicked: {}", message.unwrap_or("see above")))
        });
        outcome
            .map_err(|complaint| Box::new(Failure { plan: self.clone(), step, complaint, fullness, tally }))
    }

    fn drive(
        &self,
        registry: &Registry,
        watch: &mut dyn FnMut(&Command, &Simulation) -> Result<(), String>,
    ) -> Result<Tally, String> {
        let mut random = ChaCha8Rng::seed_from_u64(self.seed);
        let mut setup = Setup::new(registry, &self.policy, self.seed);
        setup.wrapper = self.wrapper;
        let profile = self.mix.furnish(&mut setup, &mut random);
        let cuts = if self.cut_one_in == 0 { Cuts::None } else { Cuts::OneIn(self.cut_one_in) };
        match profile.strains.fixture {
            Some(fixture) => Simulation::from_fixture(setup, fixture, cuts)
                .and_then(|simulation| self.play(simulation, Generator::new(profile, random), watch))
                .map_err(|complaint| format!("starting from fixture {}, {complaint}", fixture.0)),
            None => {
                let mut simulation = Simulation::new(setup)?;
                if self.mix == Mix::Short {
                    simulation.run(starting_point())?;
                }
                simulation.cut(cuts);
                self.play(simulation, Generator::new(profile, random), watch)
            }
        }
    }

    fn play(
        &self,
        mut simulation: Simulation,
        mut generator: Generator,
        watch: &mut dyn FnMut(&Command, &Simulation) -> Result<(), String>,
    ) -> Result<Tally, String> {
        if self.mix == Mix::Short {
            for command in sequence(self.seed) {
                watch(&command, &simulation)?;
                simulation.step(command)?;
            }
            return Ok(simulation.tally());
        }
        for step in 0.. {
            // Commands that belong together are not parted.
            if step >= self.steps && !generator.is_in_sequence() {
                break;
            }
            let command = generator.next(&simulation);
            watch(&command, &simulation)?;
            simulation.step(command)?;
        }
        if self.must_rest && !simulation.faulty {
            simulation.come_to_rest()?;
        }
        let tally = simulation.finish();
        simulation.set_aside().map_or(tally, |reason| Err(format!("a policy was set aside: {reason}")))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Plan { policy, mix, seed, steps, cut_one_in, .. } = &self.plan;
        writeln!(formatter, "seed {seed}, step {}: {}", self.step, self.complaint)?;
        if !self.fullness.is_empty() {
            writeln!(formatter, "used: {}", self.fullness)?;
        }
        write!(
            formatter,
            "replay: cargo run --release -p loris-simulator --example simulate -- replay \
             --policy '{}' --mix {mix} --seed {seed} --steps {steps} --cut-one-in {cut_one_in}",
            policy.replace('\'', r"'\''")
        )
    }
}

/// As [`fmt::Display`], since this is what `unwrap` prints.
impl fmt::Debug for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl std::error::Error for Failure {}
