//! Why a pool could not be opened, or an operation on it not finished.

use loris_interface::{Error, format_size};
use loris_logical::PoolError;
use loris_naming::NamingError;
use loris_physical::OpenError;

/// A refused or failed call on a [`Stack`](crate::Stack).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant and its fields")]
pub enum StackError {
    #[error(transparent)]
    Device(#[from] OpenError),
    #[error(transparent)]
    Pool(#[from] PoolError),
    #[error(transparent)]
    Naming(#[from] NamingError),
    #[error(transparent)]
    Files(#[from] Error),
    #[error("no device was given: name the members of the pool")]
    NoDevices,
    #[error("{device} is given twice: name each device once")]
    Repeated { device: String },
    #[error(
        "{}; so the pool is missing {}: attach it, or do without with `-o degraded`",
        .causes.join("; "), .missing.join(", ")
    )]
    Unusable { causes: Vec<String>, missing: Vec<String> },
    #[error("the pool has no device {name:?}: its members are {}", .known.join(", "))]
    NoDevice { name: String, known: Vec<String> },
    #[error("several members were last seen as {name:?}: give one of the ids {}", .ids.join(", "))]
    AmbiguousDevice { name: String, ids: Vec<String> },
    #[error("the file system that holds {device} is nearly full: an image needs up to 16 MiB free there")]
    HostFull { device: String },
    #[error("the pool was opened read-only: mount it without `ro` to change it")]
    ReadOnly,
    #[error(
        "the pin needs {} on {tier}, which has room for {} more of pinned data: pin less, unpin something, \
         or add a device",
        format_size(*.needed_bytes), format_size(*.room_bytes)
    )]
    PinWouldNotFit { tier: String, needed_bytes: u64, room_bytes: u64 },
    #[error(
        "{place} is full after {} were copied: move or delete other data, or add a device",
        format_size(*.copied_bytes)
    )]
    Full { place: String, copied_bytes: u64 },
    #[error(
        "the pool cannot get on with moving its data, and will try again in the background{}; \
         see `loris status`",
        .warnings.iter().map(|warning| format!("; {warning}")).collect::<String>()
    )]
    Stalled { warnings: Vec<String> },
    #[error("the device has left the pool, but {}; see `loris status`", .warnings.join("; "))]
    LeftWithWarnings { warnings: Vec<String> },
    #[error(
        "the setting stays, but {} has less redundancy than is set for it, because {cause}; `loris status` names the files",
        format_size(*.bytes)
    )]
    UnderProtected { bytes: u64, cause: &'static str },
    #[error(
        "the intent log cannot be replayed: {0}; `loris check --repair` keeps what it can of the log, and \
         mounting with `-o nolog` gives up all that was synced since the last checkpoint"
    )]
    Log(Error),
    #[error("{0}: `loris rescue` copies the files out, and `loris check --repair` makes the pool sound")]
    NeedsRepair(Error),
    #[error(
        "the repair has stopped, since it found more damage than it had announced: a device may be failing, so \
         copy the files out with `loris rescue` before trying again"
    )]
    Unplanned,
    #[error("cannot copy to {}: {cause}", .path.display())]
    Destination { path: std::path::PathBuf, cause: String },
    #[error("cancelled: what was done so far stays")]
    Cancelled,
}
