use loris_interface::{DeviceKind, Error, FileType, LABEL_BYTES_MAX, LogChain, NewFile, Progress};
use loris_physical::probe;

use crate::rig::{
    BLOCK, MIB, assert_sound, checkpoint, contents, file, fresh, options, pattern, put, reopen, settle,
};
use crate::spy::{Request, Spy};

#[test]
fn changed_bytes_are_zero_exactly_while_nothing_has_changed() {
    let (_, module) = fresh(8 * MIB, DeviceKind::Ssd);
    put(&*module, file(1), FileType::Data, &pattern(1, 2 * BLOCK));
    let generation = module.prepare().unwrap();
    assert_eq!((module.changed_bytes(), module.changed_in(file(1)).unwrap()), (0, generation));
    module.commit(b"").unwrap();
    module.release();
    module.create(file(1), &NewFile::new(FileType::Data)).unwrap_err();
    module.punch(file(1), MIB..2 * MIB).unwrap();
    contents(&*module, file(1));
    assert_eq!((module.step().unwrap(), module.changed_bytes()), (Progress::Idle, 0));
    module.set_attribute(file(1), b"key", Some(b"")).unwrap();
    assert!(module.changed_bytes() > 0);
    assert_eq!(module.changed_in(file(1)).unwrap(), generation);
    module.write(file(1), 0, b"x").unwrap();
    assert_eq!(module.changed_in(file(1)).unwrap().0, generation.0 + 1);
}

#[test]
fn blocks_of_a_checkpoint_are_pending_until_the_next_is_released_and_others_are_free_at_once() {
    let (_, module) = fresh(64 * MIB, DeviceKind::Hdd);
    put(&*module, file(1), FileType::Data, &pattern(1, 4 << 20));
    module.prepare().unwrap();
    put(&*module, file(2), FileType::Data, &pattern(2, 8 << 20));
    let free_bytes = module.space().free_bytes;
    module.delete(file(1)).unwrap();
    module.delete(file(2)).unwrap();
    let mebibytes = |bytes: u64| (bytes + MIB / 2) / MIB;
    assert_eq!(mebibytes(module.space().free_bytes - free_bytes), 8);
    module.commit(b"").unwrap();
    module.release();
    assert_eq!(mebibytes(module.space().pending_bytes), 4);
    checkpoint(&*module);
    assert_eq!(module.space().pending_bytes, 0);
    assert_eq!(mebibytes(module.space().free_bytes - free_bytes), 12);
}

#[test]
fn a_commit_is_a_flush_a_block_at_each_end_and_a_flush() {
    let (spy, module) = Spy::formatted(8 * MIB, DeviceKind::Hdd);
    checkpoint(&*module);
    let requests = spy.take();
    let [.., Request::Flush, Request::Write(front, one), Request::Write(back, other), Request::Flush] =
        &requests[..]
    else {
        panic!("not the order of a commit");
    };
    assert!(*front < MIB && *back > 7 * MIB && one.len() == BLOCK && one == other);
}

#[test]
fn labels_up_to_the_limit_are_kept_and_phases_keep_their_order() {
    let (device, module) = fresh(8 * MIB, DeviceKind::Ssd);
    assert!(matches!(module.commit(b""), Err(Error::Invalid(_))));
    module.prepare().unwrap();
    module.release();
    assert!(matches!(module.prepare(), Err(Error::Invalid(_))));
    assert!(matches!(module.commit(&[0; LABEL_BYTES_MAX + 1]), Err(Error::TooLarge { .. })));
    for label in [pattern(1, LABEL_BYTES_MAX), b"short".to_vec()] {
        module.commit(&label).unwrap();
        let closed = probe(device.clone(), &options()).unwrap();
        assert_eq!(
            closed.checkpoints().iter().map(|saved| &saved.label[..]).collect::<Vec<_>>(),
            [&label[..], b""]
        );
    }
}

#[test]
fn a_failed_write_or_flush_stops_changes_but_not_reads() {
    for flushes in [false, true] {
        let (spy, module) = Spy::formatted(8 * MIB, DeviceKind::Ssd);
        put(&*module, file(1), FileType::Data, &pattern(1, 3 * BLOCK));
        checkpoint(&*module);
        put(&*module, file(2), FileType::Data, &pattern(2, 3 * BLOCK));
        *spy.faults.lock() = crate::spy::Faults { writes: !flushes, flushes, ..Default::default() };
        assert!(matches!(module.sync(file(2)), Err(Error::Io { .. })));
        *spy.faults.lock() = Default::default();
        assert!(module.health().failed);
        assert!(module.delete(file(1)).is_err() && module.commit(b"").is_err() && module.prepare().is_err());
        assert!(module.log_append(LogChain(1), b"").is_err());
        assert_eq!(contents(&*module, file(2)), pattern(2, 3 * BLOCK));
        let module = reopen(&spy);
        assert!(matches!(module.stat(file(2)), Err(Error::NoFile(_))));
        assert_sound(&*module);
    }
}

#[test]
fn an_idle_module_does_no_io_and_reads_write_nothing() {
    let (spy, module) = Spy::formatted(8 * MIB, DeviceKind::Ssd);
    put(&*module, file(1), FileType::Metadata, &pattern(1, 3 * BLOCK));
    spy.take();
    contents(&*module, file(1));
    assert!(spy.take().iter().all(|request| matches!(request, Request::Read(_))));
    settle(&*module);
    spy.take();
    assert_eq!((module.step().unwrap(), spy.take()), (Progress::Idle, Vec::new()));
}
