//! A page of the bitmap or of the reference counts with no good twin costs no file.

use loris_interface::{FileType, Module};

use crate::harm::{destroy, node_of, table_pages};
use crate::lost_nodes::{FILES, SNAPSHOT, damaged_files, small, small_files};
use crate::rig::{MIB, VOLUME, assert_sound, checkpoint, file, put, reopen, repair, scrub, settle};
use crate::spy::Spy;

fn destroy_tables(spy: &Spy) {
    table_pages(spy).into_iter().flatten().flatten().for_each(|twins| destroy(spy, twins));
}

/// Frees the blocks of the first files, and writes those files again.
fn churn(module: &dyn Module) {
    (0..10).for_each(|number| module.delete(file(number)).unwrap());
    checkpoint(module);
    module.delete_volume(SNAPSHOT).unwrap();
    settle(module);
    (0..10).for_each(|number| put(module, file(number), FileType::Data, &small(number)));
    settle(module);
}

#[test]
fn any_lost_page_is_worked_out_again_from_the_trees() {
    for size_bytes in [16 * MIB, 2048 * MIB] {
        let original = small_files(size_bytes, true);
        let is_stored = |sides: &[[u64; 2]; 2]| {
            sides.iter().any(|twins| original.block(twins[0]).iter().any(|&byte| byte != 0))
        };
        let stored: Vec<_> = table_pages(&original).into_iter().flatten().filter(is_stored).collect();
        assert!(stored.len() >= 3);
        for lost in stored.chunks(1).chain([&stored[..]]) {
            let spy = Spy::new(original.below.duplicate());
            lost.iter().flatten().for_each(|&twins| destroy(&spy, twins));
            let module = reopen(&spy);
            churn(&*module);
            assert_eq!((scrub(&*module).step.problems, damaged_files(&*module)), (vec![], vec![]));
            settle(&*module);
            assert_sound(&*reopen(&spy));
        }
    }
}

#[test]
fn a_scrub_writes_a_lost_page_again_from_memory() {
    let spy = small_files(16 * MIB, true);
    let module = reopen(&spy);
    assert_sound(&*module);
    destroy_tables(&spy);
    assert_eq!((scrub(&*module).step.problems, module.changed_bytes()), (vec![], 0));
    assert_sound(&*reopen(&spy));
}

#[test]
fn with_a_lost_node_as_well_a_page_is_given_up_until_a_repair() {
    for size_bytes in [16 * MIB, 2048 * MIB] {
        let spy = small_files(size_bytes, true);
        destroy(&spy, node_of(&spy, Some(VOLUME), 0, FILES - 1).twins);
        let [bitmap, counts] = table_pages(&spy);
        counts.iter().chain(&bitmap[..1]).flatten().for_each(|&twins| destroy(&spy, twins));
        let module = reopen(&spy);
        let victims = damaged_files(&*module);
        churn(&*module);
        let module = reopen(&spy);
        let [problem] = &scrub(&*module).step.problems[..] else { panic!("not one problem") };
        assert!(problem.message.contains("loris check --repair"));
        repair(&*module);
        let module = reopen(&spy);
        assert_eq!((scrub(&*module).step.problems, damaged_files(&*module)), (vec![], victims));
        assert!(module.space().capacity_bytes - module.space().free_bytes < 4 * MIB);
        assert_sound(&*module);
    }
}
