//! What ordinary programs expect of a file system, through a real mount.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

#[path = "../fixture/mod.rs"]
mod fixture;

mod contents;
mod full;
mod handles;
mod mapping;
mod names;
mod permissions;
mod snapshots;
mod times;

/// The errno of a call that must fail.
#[track_caller]
fn errno<T: std::fmt::Debug>(result: std::io::Result<T>) -> rustix::io::Errno {
    rustix::io::Errno::from_io_error(&result.unwrap_err()).unwrap()
}
