//! A device's superblock.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| loris_physical::fuzzing::superblock(bytes));
