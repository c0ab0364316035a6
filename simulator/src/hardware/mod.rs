//! Devices that fail in every way that their contract allows, and in some that it does not.

mod device;
mod disk;
mod image;
mod rack;

pub use device::{Fault, SimulatedDevice};
pub use image::Image;
pub use rack::{Cut, Cuts, Rack};
