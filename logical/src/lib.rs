//! The logical layer of Loris.

pub mod plugin;
mod report;
mod settings;

pub use report::*;
pub use settings::*;
