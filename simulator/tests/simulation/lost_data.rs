//! Whatever is done to a file with unreadable blocks, the harm stays within that file.

use loris_naming::{Allocation, Caller, Inode, Naming, NamingError};
use loris_simulator::{Operation, Rack};
use loris_stack::Stack;

use crate::scene::*;

const VICTIM: Sample = SAMPLES[2];

type Call = fn(&Naming, Inode) -> Result<(), NamingError>;

/// Each needs the old bytes of a block that it changes in part, or of a whole range.
const CALLS: [(&str, Call); 7] = [
    ("write", |naming, file| naming.write(file, 5000, &[1; 9000])),
    ("append", |naming, file| naming.append(file, &[1; 10]).map(drop)),
    ("shrink", |naming, file| naming.truncate(file, 5000)),
    ("grow", |naming, file| naming.truncate(file, 2 * VICTIM.bytes)),
    ("punch", |naming, file| naming.fallocate(file, 5000, 9000, Allocation::Punch)),
    ("clone", |naming, file| copy(naming, file, 0)),
    ("copy", |naming, file| copy(naming, file, 1)),
];

fn copy(naming: &Naming, file: Inode, offset: u64) -> Result<(), NamingError> {
    let target = naming.create(Inode::ROOT, b"copy", 0o644, &Caller::ROOT)?.inode;
    naming.copy_range((file, 0), (target, offset), VICTIM.bytes).map(drop)
}

fn pool() -> Rack {
    let mut simulation = with_samples(setup_with("hdd-only", "single", 2, 1));
    simulation.run([move_to(VICTIM.path, "ssd"), loris_simulator::Command::Remount]).unwrap();
    copy_of(&simulation)
}

/// The other files are whole, the pool takes changes, and lost blocks have not become zeros.
fn assert_contained(stack: &Stack, what: &str) {
    let naming = stack.naming();
    naming.write(naming.resolve("small").unwrap(), 0, &Operation::pattern(SAMPLES[1].tag, 0, 100)).unwrap();
    naming.sync_all().unwrap_or_else(|error| panic!("after {what}: {error}"));
    assert_eq!(SAMPLES[1].unreadable_blocks(stack) + SAMPLES[3].unreadable_blocks(stack), 0, "after {what}");
    stack.cache().drop_clean();
    for file in [VICTIM.path, "copy"].iter().filter_map(|path| naming.resolve(path).ok()) {
        let read = naming.read(file, 16, &mut [0; 16]);
        assert!(matches!(read, Ok(0) | Err(_)), "after {what}: {read:?}");
    }
}

#[test]
fn a_call_that_meets_lost_data_does_not_stop_the_pool() {
    let pool = pool().cut();
    for (what, call) in CALLS {
        for absent in [&[][..], &["ssd0", "ssd1"]] {
            let rack = pool.restore_flushed(0);
            assert!(corrupt(&rack, "ssd0", VICTIM.tag) + corrupt(&rack, "ssd1", VICTIM.tag) > 0);
            let stack = open_without(&rack, absent).unwrap();
            let _either_way = call(stack.naming(), stack.naming().resolve(VICTIM.path).unwrap());
            assert_contained(&stack, &format!("{what} without {absent:?}"));
        }
    }
}

#[test]
fn a_logged_call_whose_data_is_lost_before_its_replay_does_not_stop_the_mount() {
    let pool = pool().cut();
    for (what, call) in CALLS {
        let rack = pool.restore_flushed(0);
        let stack = open_without(&rack, &[]).unwrap();
        let file = stack.naming().resolve(VICTIM.path).unwrap();
        call(stack.naming(), file).unwrap();
        stack.naming().fsync(file).unwrap();
        let rack = rack.cut().restore_flushed(0);
        for name in ["ssd0", "ssd1"] {
            let device = rack.device(name).unwrap();
            // Only the blocks that were there before: the log must stay sound.
            let old = pool.restore_flushed(0).device(name).unwrap().find(&Operation::marker(VICTIM.tag));
            old.into_iter().for_each(|place| device.flip_bit(place));
        }
        let stack = open_without(&rack, &[]).unwrap_or_else(|error| panic!("after {what}: {error}"));
        assert_contained(&stack, what);
    }
}
