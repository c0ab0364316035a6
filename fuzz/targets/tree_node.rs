//! A node of a device's trees.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| loris_physical::fuzzing::node(bytes));
