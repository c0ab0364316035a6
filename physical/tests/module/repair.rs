//! The offline repair.

use loris_interface::conformance::Random;
use loris_interface::{DeviceKind, FileId, FileType, VolumeId};

use crate::harm::{destroy, is_damaged, node_of, nodes, table_pages};
use crate::lost_nodes::{SNAPSHOT, damaged_files, small_files};
use crate::rig::{
    BLOCK, MIB, VOLUME, assert_sound, checkpoint, file, pattern, problems, put, reopen, repair, settle,
};
use crate::spy::{Request, Spy, after_power_cut};

#[test]
fn a_repair_of_a_sound_device_says_and_writes_nothing() {
    let spy = small_files(16 * MIB, true);
    let module = reopen(&spy);
    spy.take();
    module.repair(&mut |problem| panic!("{problem:?}")).unwrap();
    assert_eq!(module.changed_bytes(), 0);
    assert!(!spy.take().iter().any(|request| matches!(request, Request::Write(..))));
}

#[test]
fn a_repair_mends_and_names_every_bad_twin_but_leaves_bad_data() {
    let spy = small_files(16 * MIB, false);
    let module = reopen(&spy);
    put(&*module, file(200), FileType::Metadata, &pattern(200, 2 * BLOCK));
    checkpoint(&*module);
    let module = reopen(&spy);
    let mut bad = vec![0, 9 * BLOCK as u64, spy.places_of(b"<200/1>")[1], spy.places_of(b"<3/1>")[0]];
    bad.extend([node_of(&spy, Some(VOLUME), 0, 50).twins[1], node_of(&spy, Some(VOLUME), 1, 50).twins[0]]);
    bad.extend(table_pages(&spy)[0][0].map(|twins| twins[0]));
    bad.into_iter().for_each(|offset| spy.flip_bit(offset));
    let said = repair(&*module);
    assert!(said.len() == 5 && said.iter().all(|remark| remark.contains("wrote it again")), "{said:?}");
    let [problem] = &problems(&*reopen(&spy))[..] else { panic!("not one problem") };
    assert!(problem.contains("of file 0:3"));
}

#[test]
fn a_power_cut_at_any_point_of_a_repair_costs_nothing_more() {
    let spy = small_files(16 * MIB, true);
    destroy(&spy, node_of(&spy, Some(VOLUME), 0, 50).twins);
    table_pages(&spy).into_iter().flatten().flatten().for_each(|twins| destroy(&spy, twins));
    let (module, start) = (reopen(&spy), spy.below.duplicate());
    let victims = damaged_files(&*module);
    spy.take();
    let said = repair(&*module);
    assert_eq!(said.iter().filter(|remark| remark.contains("gave it up, which mapped files")).count(), 2);
    let mut requests = spy.take();
    requests.retain(|request| !matches!(request, Request::Read(_)));
    for cut in 0..=requests.len() {
        let module =
            reopen(&Spy::new(after_power_cut(&start, &requests[..cut], &mut Random::new(cut as u64))));
        assert_eq!(damaged_files(&*module), victims);
        repair(&*module);
        assert_sound(&*module);
        assert!(is_damaged(module.stat(FileId { volume: SNAPSHOT, ..file(victims[1]) })));
    }
}

#[test]
fn a_lost_node_that_can_be_read_again_during_a_repair_keeps_its_blocks() {
    let spy = small_files(16 * MIB, false);
    let module = reopen(&spy);
    spy.faults.lock().unreadable.extend(node_of(&spy, Some(VOLUME), 0, 50).twins);
    table_pages(&spy)[0][0].iter().for_each(|twins| spy.flip_bit(twins[1]));
    // The page is mended, and reported, once the trees have been walked.
    module.repair(&mut |_| spy.faults.lock().unreadable.clear()).unwrap();
    checkpoint(&*module);
    let module = reopen(&spy);
    assert_eq!(damaged_files(&*module), []);
    assert_sound(&*module);
}

#[test]
fn a_lost_node_in_a_grave_holds_up_nothing_and_a_repair_frees_the_rest() {
    for waits_for_steps in [false, true] {
        let (spy, module) = Spy::formatted(16 * MIB, DeviceKind::Ssd);
        (0..800).for_each(|number| put(&*module, file(number), FileType::Data, &pattern(number, 1500)));
        checkpoint(&*module);
        let last = nodes(&spy).into_iter().rfind(|node| node.volume == Some(VolumeId(0)) && node.level == 0);
        module.delete_volume(VOLUME).unwrap();
        checkpoint(&*module);
        destroy(&spy, last.unwrap().twins);
        let module = reopen(&spy);
        if waits_for_steps {
            settle(&*module);
        }
        assert_eq!(problems(&*module).len(), 1);
        repair(&*module);
        assert_sound(&*module);
        assert_eq!(module.space().free_bytes, module.space().capacity_bytes);
    }
}
