//! Recordings: the input as blocks, and as the payload of a block whose checksum holds.

#![no_main]

use loris_traces::Format;

const HEADER: &[u8] = b"\x89LORIS\r\n\x01\0\0\0";

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    loris_fuzz::read_trace([HEADER, bytes].concat(), &Format::Detect);
    for kind in [1u32, 2] {
        let block = [&(kind << 24 | bytes.len() as u32).to_le_bytes(), bytes].concat();
        let sealed = [HEADER, &block, &crc32fast::hash(&block).to_le_bytes()].concat();
        loris_fuzz::read_trace(sealed, &Format::RecordedPartial);
    }
});
