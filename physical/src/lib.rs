//! The physical layer: one device, as files.
//!
//! [`format()`] and [`probe`] put a [`Module`](loris_interface::Module) on any
//! [`Device`](loris_interface::Device). `docs/format.md` describes the bytes.
//!
//! | Module       | Job                                                                     |
//! |--------------|-------------------------------------------------------------------------|
//! | `open`       | formatting, recognising and opening a device                            |
//! | `foreign`    | recognising what other systems have put on one                          |
//! | `module`     | files, volumes, checkpoints, scrub, check and repair                    |
//! | `items`      | what the leaves of the trees hold                                       |
//! | `tree`       | copy-on-write B-trees whose nodes are shared between volumes            |
//! | `space`      | free blocks and reference counts, in tables that take no free space     |
//! | `log`        | the region of the intent log                                            |
//! | `superblock` | the root of a checkpoint; `layout` says where everything else lies      |
//! | `disk`       | gathered writes, verified reads, repair from twins, health              |
//! | `device`     | block devices, images and RAM; the only threads and the only real time  |
//!
//! # Lock order
//!
//! 1. `scrub`, held by a step of a scrub, and then `checkpoint`, held by each phase of a checkpoint.
//! 2. `gate`: shared by changes, so that `prepare` falls between them.
//! 3. `space`: held by whoever allocates or edits a tree, but not while file data is hashed or written.
//! 4. `forest`: the roots of the trees. A reader holds it just long enough to take a root, unless
//!    it has met damage and must be sure that no block is freed under it.
//! 5. One of the disk's write buffers, a shard of the node cache, or the marks of a scrub.
//!
//! The log's lock is taken with none of these. A sparse image takes two more beneath them all: its
//! host's `turn`, and then the lock of its reserve.

mod checksum;
mod device;
mod disk;
mod error;
mod foreign;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod items;
mod layout;
mod log;
mod module;
mod open;
mod space;
mod superblock;
mod tree;
mod wire;

pub use checksum::fingerprint;
pub use device::{Access, FileDevice, MemoryDevice, OverlayDevice};
pub use error::OpenError;
pub use foreign::{foreign_contents, reclaim};
pub use layout::DEVICE_BYTES_MIN;
pub use open::{Options, format, probe, wipe};

/// The size of a block, for indexing memory.
const BLOCK: usize = loris_interface::BLOCK_BYTES as usize;
