//! What the cache keeps in memory, and how that stays within its bound.

mod buffer;
mod eviction;
mod extents;
mod slot;
mod table;

pub(crate) use buffer::{Buffer, Buffers};
pub(crate) use extents::{EXTENT_BYTES, Extent};
pub(crate) use slot::{Slot, State};
pub(crate) use table::{Locked, Table};
