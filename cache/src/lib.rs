//! The cache layer: [`Cache`] turns a [`Store`](loris_interface::Store) into
//! [`Transactions`](loris_interface::Transactions).
//!
//! File contents are buffered. Creates, deletes, attributes, truncates and punches go straight to
//! the store. Nothing in the store is durable before a checkpoint, and the cache cuts one only
//! between transactions and with nothing dirty. Between checkpoints, `sync` uses the intent log.
//!
//! | Module        | Job                                                            |
//! |---------------|----------------------------------------------------------------|
//! | `files`       | the two traits, and the calls that go straight to the store    |
//! | `read`        | hits and misses                                                |
//! | `holes`       | sizes and holes, with dirty blocks counted in                  |
//! | `attributes`  | the few small ones that every request needs                    |
//! | `read_ahead`  | noticing sequential readers and fetching for them              |
//! | `write`       | accepting data                                                 |
//! | `write_back`  | handing it to the store in long runs                           |
//! | `transaction` | the gate that keeps checkpoints and records between operations |
//! | `space`       | reservations, and what to try before refusing                  |
//! | `checkpoint`  | when and how to take one                                       |
//! | `log`         | what changed, its record, `sync` and replay                    |
//! | `memory`      | buffers, extents, the table of files, eviction                 |
//!
//! # Lock order
//!
//! 1. `Cache::seeking_room`, by a change that has been refused; then `Cache::durability`: one record
//!    or checkpoint at a time. Readers never take them.
//! 2. `Cache::gate`: shared by transactions, exclusive for a cut. Readers never take it.
//! 3. `Slot::changing`: one change of a file in the store at a time. Reads never take it; the
//!    first `stat` after a change does.
//! 4. `Cache::journal`.
//! 5. A shard of the table.
//! 6. `Slot::state`: never held while file contents are read or written in the store.
//! 7. Leaves: the eviction order, the dirty lists, the read-ahead queue, the spare buffers.

mod attributes;
mod blocks;
mod cache;
mod checkpoint;
mod files;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod holes;
mod log;
mod memory;
mod options;
mod read;
mod read_ahead;
mod space;
mod stats;
mod transaction;
mod write;
mod write_back;

pub use cache::Cache;
pub use log::replay::salvage_record;
pub use options::CacheOptions;
pub use stats::CacheStats;
