//! Damage done behind a module's back.

use std::collections::BTreeMap;
use std::sync::Arc;

use loris_interface::{Device, DeviceKind, Error, FileType, VolumeId};

use crate::rig::{
    BLOCK, MIB, VOLUME, assert_sound, checkpoint, contents, file, fresh, pattern, problems, put, reopen,
    scrub,
};
use crate::spy::{Spy, written_blocks};

const B: u64 = BLOCK as u64;

/// File 1 is data, file 2 metadata, and the rest are tiny, in a tree of two levels that a clone shares.
fn populated() -> Arc<Spy> {
    let (spy, module) = Spy::formatted(16 * MIB, DeviceKind::Ssd);
    put(&*module, file(1), FileType::Data, &pattern(1, 8 * BLOCK));
    put(&*module, file(2), FileType::Metadata, &pattern(2, 3 * BLOCK));
    (3..12).for_each(|number| put(&*module, file(number), FileType::Data, &pattern(number, 1000)));
    module.clone_volume(VOLUME, VolumeId(1)).unwrap();
    checkpoint(&*module);
    spy
}

/// A flipped bit, a lost write, a misdirected write and an unreadable sector.
const HARMS: [fn(&Spy, u64); 4] = [
    |spy, offset| spy.flip_bit(offset),
    |spy, offset| spy.below.write(offset, &[0; BLOCK]).unwrap(),
    |spy, offset| spy.below.write(offset, &pattern(77, BLOCK)).unwrap(),
    |spy, offset| spy.faults.lock().unreadable.push(offset),
];

#[test]
fn harm_to_any_block_is_found_by_check_and_repaired_by_scrub_if_it_has_a_twin() {
    let original = populated();
    let offsets: BTreeMap<u64, bool> = written_blocks(&original.requests.lock())
        .map(|(offset, block)| (offset, block.starts_with(b"<1/")))
        .collect();
    assert!(offsets.len() > 30);
    for ((&offset, &is_data), harm) in offsets.iter().flat_map(|block| HARMS.map(|harm| (block, harm))) {
        let spy = Spy::new(original.below.duplicate());
        let module = reopen(&spy);
        harm(&spy, offset);
        let found = problems(&*module);
        assert!(
            found.iter().any(|message| message.contains(&format!("byte {offset} "))),
            "{offset}: {found:?}"
        );
        let scrubbed = scrub(&*module).step;
        assert_eq!((scrubbed.bad_blocks.len(), scrubbed.problems), (usize::from(is_data), Vec::new()));
        if !is_data {
            assert_eq!(spy.block(offset), original.block(offset));
            spy.faults.lock().unreadable.clear();
            assert_sound(&*module);
        }
    }
}

#[test]
fn a_bad_data_block_fails_only_the_reads_that_touch_it_and_can_be_replaced_unread() {
    for (harm, punches) in HARMS.into_iter().flat_map(|harm| [(harm, false), (harm, true)]) {
        let spy = populated();
        harm(&spy, spy.places_of(b"<1/3>")[0]);
        let (module, mut expected, mut buffer) = (reopen(&spy), pattern(1, 8 * BLOCK), vec![0; 4 * BLOCK]);
        assert!(matches!(
            module.read(file(1), 0, &mut buffer),
            Err(Error::Damaged { .. } | Error::Io { .. })
        ));
        assert!(module.write(file(1), 3 * B + 1, b"part of it").is_err());
        module.read(file(1), 4 * B, &mut buffer).unwrap();
        assert_eq!(buffer, expected[4 * BLOCK..]);
        assert_eq!(scrub(&*module).step.bad_blocks[0], (file(1), 3 * B));
        let health = module.health();
        assert!(health.checksum_errors + health.read_errors > 0 && !health.failed);

        expected[3 * BLOCK..4 * BLOCK].fill(0);
        if punches { module.punch(file(1), 3 * B..4 * B) } else { module.write(file(1), 3 * B, &[0; BLOCK]) }
            .unwrap();
        assert_eq!(contents(&*module, file(1)), expected);
    }
}

#[test]
fn a_read_repairs_a_bad_twin_of_a_node_or_of_metadata() {
    for (number, length, needle) in [(2, 3 * BLOCK, &b"<2/1>"[..]), (7, 1000, b"<7/0>")] {
        let spy = populated();
        let [first, second] = spy.places_of(needle)[..] else { panic!("not two copies") };
        assert!(first.abs_diff(second) > 8 * MIB);
        spy.flip_bit(first);
        let module = reopen(&spy);
        assert_eq!(contents(&*module, file(number)), pattern(number, length));
        assert_eq!((module.health().checksum_errors, module.health().repaired_blocks), (1, 1));
        assert_eq!(spy.block(first), spy.block(second));
    }
}

#[test]
fn a_scrub_covers_everything_in_bounded_steps() {
    let (_, module) = fresh(64 * MIB, DeviceKind::Hdd);
    put(&*module, file(1), FileType::Data, &pattern(1, 20 << 20));
    put(&*module, file(2), FileType::Metadata, &pattern(2, 2 << 20));
    assert_eq!(scrub(&*module).step.verified_bytes / MIB, 24);
    checkpoint(&*module);
    assert_eq!(scrub(&*module).step.verified_bytes / MIB, 24);
    assert!(matches!(module.scrub_step(b"nonsense"), Err(Error::Invalid(_))));
}
