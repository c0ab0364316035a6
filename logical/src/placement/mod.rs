//! Copies: their I/O, and the choice of devices for them.

mod parity;
mod planner;
mod transfer;

pub(crate) use planner::{Demand, Plan, Planner};
pub(crate) use transfer::{Io, Stored};
