//! Entry points for fuzzers. Not a stable API.

use loris_interface::conformance::MemoryFiles;

use crate::log::record::{Record, decode};
use crate::log::replay::apply_record;

/// Decodes `bytes` as an intent log record and replays it on a small store.
///
/// # Panics
/// If a record that is accepted does not encode to the same bytes again.
pub fn record(bytes: &[u8]) {
    let Ok(entries) = decode(bytes) else { return };
    let mut again = Record::new();
    for (file, entry) in &entries {
        assert!(again.push(*file, entry).is_some(), "an accepted record is too long");
    }
    assert!(again.bytes() == bytes, "a record has two spellings");
    // It may well name files that do not exist.
    let _ = apply_record(&MemoryFiles::with_capacity(4 << 20), bytes);
}
