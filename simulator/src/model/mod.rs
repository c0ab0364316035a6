//! The reference: a file system that is too simple to be wrong, and what a crash may leave of it.

mod apply;
mod batch;
mod contents;
mod estimate;
mod history;
mod objections;
mod tree;

pub(crate) use batch::Batch;
pub use batch::Shape;
pub(crate) use contents::Contents;
pub(crate) use history::{History, Setback};
pub(crate) use tree::{Body, Node, NodeId, Tree, split};
