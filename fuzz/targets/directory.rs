//! The pages of a directory.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| loris_naming::fuzzing::directory(bytes));
