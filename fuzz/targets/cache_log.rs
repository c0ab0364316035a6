//! The operations in a record of the intent log.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| loris_cache::fuzzing::record(bytes));
