//! Pool-wide checkpoints, recovery from them, and the intent log between them.

mod commit;
mod failure;
pub(crate) mod label;
mod log;
pub(crate) mod recovery;

pub(crate) use commit::{Checkpoints, Flags};
