//! The log on a device.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| loris_physical::fuzzing::log(bytes));
