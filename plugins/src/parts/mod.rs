//! The pieces that collectors and policies are put together from.

mod backlog;
mod grain;
mod heat;
mod key;
mod ledger;
mod plan;
mod sketch;

pub(crate) use backlog::Backlog;
pub(crate) use grain::Grain;
pub(crate) use heat::Heat;
pub(crate) use key::Key;
pub(crate) use ledger::{Entry, Ledger};
pub(crate) use plan::{Plan, Planner};
pub(crate) use sketch::Sketch;
