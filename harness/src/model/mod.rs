//! Modelled devices in virtual time.
//!
//! The stack runs on one thread, and a call into it cannot be suspended half-way. So a call runs at
//! once, with real bytes, while the clock notes what it asks of the devices: its *script*. The
//! [`World`] then plays that script against the drives' queues, interleaved with the scripts of all
//! the other actors, and the actor is busy until its script has ended.

mod blocks;
mod clock;
mod device;
mod drive;
mod mechanism;
mod profile;
#[cfg(test)]
mod tests;
mod world;

pub(crate) use device::ModelledDevice;
pub use profile::Profile;
pub(crate) use world::{Happening, World};

/// Virtual time, and lengths of it, in nanoseconds.
pub(crate) type Nanoseconds = u64;

/// `time` in the model's unit. It saturates after about 290 years, so that sums do not overflow.
pub(crate) fn nanoseconds(time: std::time::Duration) -> Nanoseconds {
    time.as_nanos().min(u128::from(u64::MAX / 2)) as u64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Direction {
    Read,
    Write,
}

/// One request to a drive.
#[derive(Clone, Copy, Debug)]
struct Transfer {
    direction: Direction,
    offset: u64,
    bytes: u64,
}
