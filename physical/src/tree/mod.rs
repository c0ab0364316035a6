//! Copy-on-write B-trees that share their nodes, after Rodeh's "B-trees, shadowing, and clones".
//!
//! A node on the device is counted once for each pointer to it. Cloning a tree counts its root once
//! more and nothing else; the count passes down to a node's children and extents only when one of
//! its owners changes it. A changed node lives in RAM, belongs to one tree, and gets its blocks
//! when it is sealed.
//!
//! A reader takes a root and needs no lock after that: a writer that finds a changed node in a
//! reader's hands copies it.
//!
//! A node with no good twin is *lost*. Readers see its keys as a gap. An edit that needs its path
//! puts a tombstone in its place, and every edit cuts its own keys out of the tombstones.

mod compare;
mod edit;
mod excise;
mod gap;
mod node;
mod nodes;
mod view;

pub(crate) use edit::{Editor, Splice};
pub(crate) use gap::{Bounds, Gap};
pub(crate) use node::{Child, Content, NODE_WHAT, Node, Pointer};
pub(crate) use nodes::Nodes;
pub(crate) use view::{Lookup, View};
