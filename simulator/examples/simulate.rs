//! Long runs of the simulator over the built-in policies, and the replay of one that failed.

use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use loris_logical::plugin::Registry;
use loris_simulator::{Mix, Plan, Tally};

/// A line of progress is printed for every so many cuts.
const REPORTED_CUTS: u64 = 5000;

/// Runs Loris on simulated devices against the reference model.
#[derive(Parser)]
enum Task {
    /// Runs seed after seed, through every mix and policy, until the power has been cut often enough.
    Run {
        /// How many cuts to make.
        #[arg(long, default_value_t = 100_000)]
        cuts: u64,
        /// The first seed.
        #[arg(long, default_value_t = 0)]
        seed: u64,
        /// Stop after this many seeds.
        #[arg(long)]
        runs: Option<usize>,
        /// The commands in each run.
        #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..))]
        steps: u32,
        /// Only these mixes.
        #[arg(long)]
        mix: Vec<Mix>,
        /// Cut so many times less often than usual, to get through more commands; 0 for never.
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(0..=1000))]
        sparsity: u32,
        /// Only these policies.
        #[arg(long)]
        policy: Vec<String>,
        /// Stop after this many failures.
        #[arg(long, default_value_t = 10)]
        failures_max: u32,
    },
    /// Cuts the power at every device request of every short sequence.
    Short {
        /// The longest sequence.
        #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=8))]
        length: u32,
        /// The pool's policy.
        #[arg(long, default_value = loris_plugins::DEFAULT_POLICY)]
        policy: String,
    },
    /// Repeats one run, and prints each command.
    Replay {
        /// The pool's policy.
        #[arg(long)]
        policy: String,
        /// What the run dwells on.
        #[arg(long)]
        mix: Mix,
        /// Its seed.
        #[arg(long)]
        seed: u64,
        /// How many commands it has.
        #[arg(long)]
        steps: u32,
        /// Cut at one in this many device requests; 0 for never.
        #[arg(long)]
        cut_one_in: u32,
    },
}

fn main() -> ExitCode {
    let registry = loris_plugins::registry();
    match Task::parse() {
        Task::Run { cuts, seed, runs, steps, sparsity, mut mix, mut policy, failures_max } => {
            if sparsity == 0 && runs.is_none() {
                eprintln!("with no cuts there is no end: give --runs too");
                return ExitCode::FAILURE;
            }
            if mix.is_empty() {
                mix = Mix::seeded().collect();
            }
            if policy.is_empty() {
                policy = registry.policies().map(|policy| policy.name.to_string()).collect();
            }
            let plans = (seed..).take(runs.unwrap_or(usize::MAX)).map(|seed| {
                let (round, index) = (seed as usize / mix.len(), seed as usize % mix.len());
                let mut plan = Plan::new(&policy[round % policy.len()], mix[index], seed);
                (plan.steps, plan.cut_one_in) = (steps, plan.cut_one_in * sparsity);
                plan
            });
            run(&registry, plans, cuts, failures_max)
        }
        Task::Short { length, policy } => {
            run(&registry, Plan::short_sequences(&policy, length), u64::MAX, 10)
        }
        Task::Replay { policy, mix, seed, steps, cut_one_in } => {
            tracing_subscriber::fmt().without_time().with_writer(std::io::stdout).init();
            let mut plan = Plan::new(&policy, mix, seed);
            (plan.steps, plan.cut_one_in) = (steps, cut_one_in);
            let mut last = String::new();
            let outcome = plan.run_watched(&registry, &mut |command, simulation| {
                if std::mem::replace(&mut last, simulation.fullness()) != last {
                    println!("    {last}");
                }
                println!("request {}: {command:?}", simulation.rack().requests());
                Ok(())
            });
            outcome.map_err(|failure| eprintln!("{failure}")).map_or(ExitCode::FAILURE, |_| ExitCode::SUCCESS)
        }
    }
}

fn run(registry: &Registry, plans: impl Iterator<Item = Plan>, cuts: u64, failures_max: u32) -> ExitCode {
    let (mut total, mut runs, mut failures) = (Tally::default(), 0, 0);
    let start = Instant::now();
    for plan in plans {
        let milestone = total.cuts / REPORTED_CUTS;
        match plan.run(registry) {
            Ok(tally) => total += tally,
            Err(failure) => {
                eprintln!("{failure}\n");
                total += failure.tally;
                failures += 1;
            }
        }
        runs += 1;
        if total.cuts >= cuts || failures >= failures_max {
            break;
        }
        if total.cuts / REPORTED_CUTS > milestone {
            report(runs, total, failures, start);
        }
    }
    report(runs, total, failures, start);
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn report(runs: u32, total: Tally, failures: u32, start: Instant) {
    println!(
        "{runs} runs, {} commands, {} moves, {} cuts ({} during recovery), {} claims tested, {failures} failures in {:.0?}",
        total.commands,
        total.moves,
        total.cuts,
        total.cuts_in_recovery,
        total.claims,
        start.elapsed()
    );
}
