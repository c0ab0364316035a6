//! Work that keeps a pool sound. Each kind has an owner, and goes in bounded steps.

mod check;
mod count;
mod devices;
mod introductions;
mod judge;
mod readmit;
mod reclaim;
mod replicas;
mod scrub;
mod sweep;
mod tidy;

pub(crate) use check::Checker;
pub(crate) use count::Counter;
pub(crate) use devices::Devices;
pub(crate) use introductions::Introductions;
pub(crate) use readmit::Readmitter;
pub(crate) use reclaim::Reclaimer;
pub(crate) use replicas::Replicas;
pub use scrub::Scrub;
pub(crate) use scrub::Scrubber;
pub(crate) use sweep::Sweep;
pub(crate) use tidy::Tidier;

/// How many files one step of a walk looks at.
const FILES_PER_STEP: usize = 128;

/// Where one step has left a walk.
enum Walk {
    Going,
    /// For the next checkpoint, or for other background work.
    Waiting,
    Ended,
}
