//! A module and its devices, from outside.

mod conformance;
mod rig;
