//! The reference: a file system that is too simple to be wrong, and what a crash may leave of it.

mod apply;
mod contents;
mod history;
mod objections;
mod tree;

pub(crate) use contents::Contents;
pub(crate) use history::History;
pub(crate) use tree::{Body, Node, NodeId, Tree, split};
