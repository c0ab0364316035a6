//! The pool on real physical modules, through its own interface.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod devices;
mod disk;
mod failures;
mod metadata;
mod redundancy;
mod rig;
mod scrub;
mod settings;
mod space;
mod volumes;

use std::sync::Arc;

use loris_interface::conformance;

#[test]
fn every_redundancy_conforms_to_the_file_interface() {
    for redundancy in ["single", "stripe:size=8K", "mirror", "parity:1,size=8K", "parity:2,size=4K"] {
        conformance::run(&|| {
            Arc::new(rig::Rig::format(&[&[16], &[96, 96, 96, 96]], "slow", redundancy).pool)
        });
    }
}
