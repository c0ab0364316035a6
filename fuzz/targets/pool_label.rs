//! The pool's label.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| loris_logical::fuzzing::label(bytes));
