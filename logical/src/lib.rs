//! The logical layer of Loris: many physical modules as one pool of files.
//!
//! Each piece of state has one owner, and [`Pool`] only hands calls on. A module uses only those
//! above it in this table.
//!
//! | Module        | Owner          | Job                                                          |
//! |---------------|----------------|--------------------------------------------------------------|
//! | [`plugin`]    |                | all that a policy sees                                       |
//! | `members`     | `Roster`       | the devices, their states and their tiers                    |
//! | `layout`      |                | how one copy is spread over devices                          |
//! | `checkpoint`  | `Checkpointer` | the gate, checkpoints, recovery and the intent log           |
//! | `metadata`    | `Metadata`     | the pages of indexes and directories, on their replicas      |
//! | `index`       | `Index`        | records, ranges and attributes                               |
//! | `catalog`     | `CatalogStore` | the settings of the pool as a whole                          |
//! | `volumes`     | `Volumes`      | the volumes, and the files in use                            |
//! | `inherit`     | `Inheritance`  | the settings in force for each file                          |
//! | `ledger`      | `Ledger`       | whether something fits                                       |
//! | `base`        |                | all of the above, to build the rest from                     |
//! | `saver`       | `Saver`        | what goes into a checkpoint, and when                        |
//! | `placement`   |                | the choice of devices for a copy, and its I/O                |
//! | `policies`    | `Policies`     | running the plugins                                          |
//! | `configure`   | `Configurator` | changing settings                                            |
//! | `data`        | `Data`         | reading, writing, cloning and repairing                      |
//! | `mover`       | `Mover`        | moving data                                                  |
//! | `upkeep`      | one per file   | metadata placement, device changes, the sweep, scrub, check  |
//! | `pool`        | [`Pool`]       | the facade                                                   |
//!
//! # Lock order
//!
//! 1. Whoever drives one kind of background work: the sweep, then metadata placement, then shedding.
//! 2. The gate: shared by every change, exclusive for a cut or a change of volumes or members.
//!    Reads do not take it.
//! 3. Files, in order of id. The mover only tries for a second one.
//! 4. The progress of new replicas.
//! 5. An index, then the pending pages of metadata.
//!
//! All other locks are leaves.

mod base;
mod catalog;
mod checkpoint;
mod configure;
mod data;
mod error;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod index;
mod inherit;
mod layout;
mod ledger;
mod members;
mod metadata;
mod mover;
mod options;
mod placement;
pub mod plugin;
mod policies;
mod pool;
mod report;
mod saver;
mod settings;
mod sweep_queue;
mod upkeep;
mod volumes;
mod warnings;

pub use checkpoint::recovery::members;
pub use data::Shortfall;
pub use error::PoolError;
pub use ledger::Conversion;
pub use mover::Moved;
pub use options::PoolOptions;
pub use policies::Tap;
pub use pool::Pool;
pub use pool::protection::SweepMark;
pub use pool::repair::{Findings, Incomplete, Repair, RepairScope};
pub use report::*;
pub use settings::{Redundancy, RedundancyError, Rule, Setting};
pub use upkeep::Scrub;
