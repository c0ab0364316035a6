//! Following and cancelling a long operation.

use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};

use crate::{Result, StackError};

/// How far a long operation has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Advance {
    /// The files visited, in an operation on a tree.
    pub files: u64,
    /// The work done: bytes, or for a change of devices the units of the pool's sweep.
    pub done: u64,
    /// The work in all, if it is known.
    pub total: Option<u64>,
}

/// Called between the small steps of a long operation, with no lock held. `Break` cancels it.
pub type Watch<'a> = &'a mut dyn FnMut(Advance) -> ControlFlow<()>;

/// A [`Watch`] that lets the operation run to its end: pass `&mut unwatched`.
pub fn unwatched(_: Advance) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

impl Advance {
    pub(crate) fn tell(self, watch: Watch<'_>) -> Result<()> {
        if watch(self).is_break() { Err(StackError::Cancelled) } else { Ok(()) }
    }
}
