//! The intent log. `docs/format-log.md` has the bytes, and the argument that replay is right.
//!
//! The log holds states, not operations: a record says how each of its files now differs from what
//! the last checkpoint and the records before it add up to.

mod delta;
mod journal;
mod pause;
pub(crate) mod record;
pub(crate) mod replay;
mod sync;

pub(crate) use delta::Change;
pub(crate) use journal::Journal;
pub(crate) use replay::replay;
