//! Copies: their geometry, their I/O, and the choice of devices for them.

mod layout;
mod parity;
mod planner;
mod transfer;

pub(crate) use layout::{Layout, WIDTH_MAX, tolerance};
pub(crate) use planner::{Demand, Margin, Plan, Planner};
pub(crate) use transfer::{Io, Stored};
