//! The pool's records of volumes, files and placement.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| loris_logical::fuzzing::record(bytes));
