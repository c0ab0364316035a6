//! The naming layer of Loris: POSIX as a Rust API, and its FUSE adapter.
