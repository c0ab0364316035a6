//! From the paths that users type to open devices.

mod candidate;
mod holder;
mod members;
mod signature;

pub(crate) use candidate::{Candidate, DeviceSpec, NewImages};
pub(crate) use members::{Search, are_absent, identify, open_pool};
