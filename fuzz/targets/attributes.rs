//! POSIX attributes and ACLs.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| loris_naming::fuzzing::attributes(bytes));
