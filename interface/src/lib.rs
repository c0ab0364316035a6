//! The file interface that the layers of Loris speak.
//!
//! Physical, logical and cache each implement [`Files`], and each knows the layer below through
//! that trait and one more:
//!
//! | Layer    | Second trait     | Adds                                               |
//! |----------|------------------|----------------------------------------------------|
//! | cache    | [`Transactions`] | atomic groups of calls                             |
//! | logical  | [`Store`]        | reserved space, pool checkpoints, the intent log   |
//! | physical | [`Module`]       | device facts, its half of a checkpoint, self-checks|
//!
//! Below them all is a [`Device`], and all take their time from a [`Clock`].

mod clock;
#[cfg(feature = "conformance")]
pub mod conformance;
mod device;
mod error;
mod files;
mod ids;
mod module;
mod size;
mod store;
mod transactions;

pub use clock::{Clock, ManualClock, Progress, SystemClock, Task, Timestamp};
pub use device::{Device, DeviceKind, DeviceStats, HostSpace};
pub use error::{Error, Result};
pub use files::{
    ATTRIBUTE_KEY_BYTES_MAX, ATTRIBUTE_VALUE_BYTES_MAX, BLOCK_BYTES, FILE_BYTES_MAX, FileStat, FileType,
    Files, Hint, NewFile,
};
pub use ids::{DeviceId, FileId, FileNumber, Generation, PoolId, VolumeId};
pub use module::{
    ClosedModule, Identity, LABEL_BYTES_MAX, LogChain, Module, ModuleHealth, ModuleSpace, Problem, Saved,
    ScrubFindings, ScrubStep,
};
pub use size::{SizeError, format_size, parse_size};
pub use store::{LOG_RECORD_BYTES_MAX, Space, Store, Urgency};
pub use transactions::{Intent, Transactions};
