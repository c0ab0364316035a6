//! From the paths that users type to open devices.

mod alias;
mod candidate;
mod choice;
mod contents;
mod holder;
mod members;

pub(crate) use alias::lies_on;
pub(crate) use candidate::{Candidate, DeviceSpec, NewImages};
pub(crate) use choice::{Purpose, choose_member, is_dead};
pub(crate) use members::{Search, are_absent, identify, open_pool};
