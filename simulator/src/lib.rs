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
//! | `bulk`, `census`        | making batches of many files, and reading them back             |
//! | `fixture`               | pools that earlier versions wrote                               |
//! | `setup`, `simulation`   | the stack and the model in step                                 |
//! | `recovery`, `audit`     | mounting after a cut, and examining the pool                    |
//! | `cover`, `loss`         | what is owed without a device, and examining that               |
//! | `claims`                | whether what the status says of safety is so                    |
//! | `reading`, `refusal`    | whether lost data, and a refused call, are accounted for        |
//! | `rest`                  | waiting for the devices to go quiet                             |
//! | `workload`, `plan`      | drawing commands from a seed, and replaying them                |
//! | `kit`, `spy`            | the conformance kit                                             |
//!
//! A rack's lock, the kit's lock on its notes and that on unpacked fixtures are leaves.

mod audit;
mod bulk;
mod census;
mod claims;
mod client;
mod command;
mod cover;
mod fixture;
mod hardware;
mod kit;
mod loss;
mod model;
mod observe;
mod operation;
mod plan;
mod reading;
mod recovery;
mod refusal;
mod rest;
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
    fixture::Fixture,
    hardware::{Cut, Cuts, Fault, Image, Rack, SimulatedDevice},
    model::Shape,
    operation::Operation,
    plan::{Failure, Plan},
    setup::{Setup, Wrapper},
    simulation::{Outcome, Simulation},
    workload::Mix,
};
