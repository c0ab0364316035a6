//! The channel between the commands and the daemon of a mounted pool.
//!
//! The daemon listens on an abstract Unix socket ([`address`]) and opens each connection with a
//! [`Hello`]. The client then sends [`Request`]s, each with the descriptor of the file that it is
//! about, and gets any number of progress reports and one result for each. Each side takes the
//! other's user id from the kernel: a client speaks only to the user whom the mount table names,
//! and the daemon takes orders only from that user and root.

pub(crate) mod address;
mod client;
pub(crate) mod frame;
mod message;
mod peer;
mod report;

pub(crate) use client::{Client, greeting};
pub(crate) use message::*;
pub(crate) use peer::Peer;
pub(crate) use report::*;
