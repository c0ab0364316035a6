//! The fixtures are `formats::SPC` through each of the four command-line compressors.

use crate::formats::SPC;
use crate::{assert_refused, read};

const PACKED: [&[u8]; 4] = [
    include_bytes!("fixtures/spc.gz"),
    include_bytes!("fixtures/spc.bz2"),
    include_bytes!("fixtures/spc.xz"),
    include_bytes!("fixtures/spc.zst"),
];

#[test]
fn every_stream_of_a_file_is_read() {
    for packed in PACKED {
        assert_eq!(read(packed, "auto").unwrap(), read(SPC, "auto").unwrap());
        assert_eq!(read(packed.repeat(2), "auto").unwrap(), read(SPC.repeat(2), "auto").unwrap());
    }
    let after_a_skippable_frame = [b"\x50\x2a\x4d\x18\x02\0\0\0ab", PACKED[3]].concat();
    assert_eq!(read(after_a_skippable_frame, "auto").unwrap().len(), 3);
}

#[test]
fn a_file_cut_anywhere_is_refused() {
    for packed in PACKED {
        for length in 6..packed.len() {
            assert_refused(&packed[..length], "auto", None, "damaged or cut short");
        }
    }
}

#[test]
fn no_flipped_bit_changes_the_requests() {
    let clean = read(SPC, "auto").unwrap();
    for packed in PACKED {
        for place in 0..packed.len() {
            let mut damaged = packed.to_vec();
            damaged[place] ^= 1;
            assert!(read(damaged, "auto").ok().is_none_or(|rows| rows == clean), "byte {place}");
        }
    }
}
