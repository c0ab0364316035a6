//! Messages to and from the daemon.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| loris::fuzzing::control_message(bytes));
