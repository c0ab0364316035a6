//! Compares tiering policies: the real layers and plugins, on modelled devices, in virtual time.

pub mod advice;
mod error;
mod outcome;
pub mod replay;
pub mod report;
pub mod workload;

pub use error::{Error, Result};
pub use outcome::{Comparison, Finding, Run, Sample};
