//! The logical layer of Loris: many physical modules as one pool of files.
//!
//! | Module       | Job                                                                    |
//! |--------------|------------------------------------------------------------------------|
//! | `members`    | the devices, their states and their room                               |
//! | `metadata`   | where indexes and directories are kept, and the slow tier's lag        |
//! | `index`      | the meta index and the volume indexes: records, ranges, attributes     |
//! | `placement`  | copies, their RAID geometry, and the choice of devices                 |
//! | `data`       | reading, writing, cloning and repairing the contents of files          |
//! | `checkpoint` | pool-wide checkpoints, recovery and the intent log                     |
//! | `tiering`    | inherited settings, the plugin host and the mover                      |
//! | `upkeep`     | device changes, the sweep, scrub and check                             |
//! | [`plugin`]   | all that a policy sees                                                 |
//!
//! # Lock order
//!
//! 1. The sweep, the mover, or a walk of the fast tiers: whoever drives that work.
//! 2. The gate: shared by every change, exclusive for a cut or a change of volumes or members.
//!    Reads do not take it.
//! 3. Files, in order of id. The mover only tries for a second one.
//! 4. A policy.
//! 5. A shard of the open-file table.
//! 6. An index, then the metadata writer, then the metadata backlog.
//!
//! All other locks are leaves.

mod checkpoint;
mod data;
mod error;
mod files;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod index;
mod members;
mod metadata;
mod open_files;
mod placement;
pub mod plugin;
mod pool;
mod report;
mod settings;
mod space;
mod status;
mod store;
mod tiering;
mod upkeep;
mod volumes;

pub use checkpoint::recovery::members;
pub use error::PoolError;
pub use pool::{Pool, PoolOptions};
pub use report::{
    CopyLocation, DeviceState, DeviceStatus, JobStatus, Location, MoveStatus, PolicyStatus, RangeLocation,
    ScrubReport, Status, TierStatus, VolumeStatus,
};
pub use settings::{Redundancy, RedundancyError, Rule, Setting};
pub use tiering::{Moved, Tap};
pub use upkeep::Scrub;
