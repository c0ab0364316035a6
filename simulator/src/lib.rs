//! Faulty devices and a reference model that put Loris and its plugins to the test.
//!
//! The author of a policy needs only [`conform`]. Inside, a `Plan` is one seeded run, and a
//! `Simulation` takes `Command`s one at a time.
//!
//! | Module                  | Job                                                             |
//! |-------------------------|-----------------------------------------------------------------|
//! | `hardware`              | devices that lose, tear, misdirect and fail; cuts as snapshots  |
//! | `model`                 | the reference tree, and what a crash may leave of it            |
//! | `operation`, `command`  | what can happen in a run                                        |
//! | `client`, `observe`     | calling the real naming layer, and reading all of it back       |
//! | `setup`, `simulation`   | the stack and the model in step                                 |
//! | `recovery`, `audit`     | mounting after a cut, and examining the pool                    |
//! | `workload`, `plan`      | drawing commands from a seed, and replaying them                |
//! | `kit`, `spy`            | the conformance kit                                             |
//!
//! A rack's lock and the kit's lock on its notes are leaves.

mod audit;
mod client;
mod command;
mod hardware;
mod kit;
mod model;
mod observe;
mod operation;
mod plan;
mod recovery;
mod setup;
mod simulation;
mod spy;
mod workload;

pub use kit::{Conformance, Nonconformance, conform};
pub use simulation::Tally;
// For this crate's own tests and examples. These may change in any release.
#[doc(hidden)]
pub use {
    command::Command,
    hardware::{Cut, Cuts, Fault, Image, Rack, SimulatedDevice},
    operation::Operation,
    plan::{Failure, Plan},
    setup::{Setup, Wrapper},
    simulation::{Outcome, Simulation},
    workload::Mix,
};
