//! Loris's own format: a header, then checksum-chained blocks of varints, then an end block.
//! `docs/traces.md` gives the bytes.

mod reader;
mod writer;

pub(crate) use reader::RecordedReader;
pub use writer::Recorder;

/// The high first byte and the line ending show up a transfer that took the file for text.
pub(crate) const MAGIC: [u8; 8] = *b"\x89LORIS\r\n";
const VERSION: u32 = 1;

const PAYLOAD_BYTES_MAX: usize = 1 << 16;
const REQUESTS_BLOCK: u32 = 1;
const END_BLOCK: u32 = 2;

// The low bits of a request's first number. The rest is its file.
const IS_WRITE: u64 = 1;
const IN_PAGES: u64 = 2;
const HAS_SIZE: u64 = 4;
const FLAG_BITS: u32 = 3;

const PAGE_BYTES: u64 = 4096;

/// Each checksum continues the one before, so a block that is lost or out of place is caught too.
fn checksum(previous: u32, head: &[u8], payload: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(previous);
    hasher.update(head);
    hasher.update(payload);
    hasher.finalize()
}
