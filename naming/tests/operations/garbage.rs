//! The fuzzers' entry points, on sound bytes with each one changed in turn.

use loris_interface::Files;
use loris_naming::fuzzing;

use crate::fixture::{Fixture, ROOT};

fn mutate(sound: &[u8], stride: usize, decode: fn(&[u8])) {
    for index in (0..sound.len()).step_by(stride) {
        for byte in [0, 1, 0x80, 0xff] {
            let mut bytes = sound.to_vec();
            bytes[index] = byte;
            decode(&bytes);
        }
    }
}

#[test]
fn no_changed_byte_makes_a_decoder_panic() {
    let pool = Fixture::new();
    for index in 0..24 {
        pool.file(ROOT, &format!("{index:0200}"), b"");
    }
    let mut pages = vec![0; pool.stat(ROOT).size as usize];
    assert!(pool.files.read(ROOT.file(), 0, &mut pages).unwrap() > 4096);
    mutate(&pages, 29, fuzzing::directory);
    mutate(&pool.files.attribute(ROOT.file(), b"p").unwrap().unwrap(), 1, fuzzing::attributes);
}
