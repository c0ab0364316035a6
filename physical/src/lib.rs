//! The physical layer: one device, as files.

mod device;
mod error;

pub use device::{Access, FileDevice, MemoryDevice, OverlayDevice};
pub use error::OpenError;
