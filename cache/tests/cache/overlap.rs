//! Calls made in the middle of the store's I/O. One that waited for that I/O would hang its test.

use std::ops::Range;
use std::sync::mpsc;
use std::thread;

use loris_cache::Cache;
use loris_interface::{FileType, Files, Intent, Transactions};

use crate::rig::{KIB, MIB, Rig, VOLUME, contents, pattern, read};

/// Runs `action` on another thread, to its end, within the store's next `call`.
fn during(rig: &Rig, call: &'static str, action: impl FnOnce(&Cache) + Send + 'static) {
    let cache = rig.cache.clone();
    rig.store.during_next(call, move || thread::spawn(move || action(&cache)).join().unwrap());
}

#[test]
fn a_file_is_read_written_and_stamped_during_its_write_back() {
    let rig = Rig::new(16 * MIB);
    let file = rig.file(FileType::Data, &[1; 300_000]);
    rig.set_attribute(file, b"time", Some(b"old")).unwrap();
    during(&rig, "write", move |cache| {
        assert!(read(cache, file, 0, MIB) == [1; 300_000]);
        cache.write(file, 5000, b"newer").unwrap();
        cache.set_attribute(file, b"time", Some(b"new")).unwrap();
    });
    rig.write_back(file).unwrap();
    rig.drop_clean();
    assert_eq!(rig.store.attribute(file, b"time").unwrap().unwrap(), b"old");
    assert_eq!(rig.attribute(file, b"time").unwrap().unwrap(), b"new");
    assert_eq!(rig.store.reserved_bytes(), 4 * KIB, "the rewritten block alone is still dirty");
    rig.sync_all().unwrap();
    let recovered = rig.recovered();
    assert_eq!(read(&*recovered, file, 4999, 7), b"\x01newer\x01");
    assert_eq!(recovered.attribute(file, b"time").unwrap().unwrap(), b"new");
}

#[test]
fn blocks_on_their_way_to_the_store_count_as_allocated() {
    let rig = Rig::new(16 * MIB);
    let file = rig.cold_file(b"");
    rig.truncate(file, MIB).unwrap();
    rig.write(file, 0, &[1; 64 << 10]).unwrap();
    assert_eq!(rig.stat(file).unwrap().allocated_bytes, 64 * KIB);
    rig.write(file, 64 * KIB, &[1; 64 << 10]).unwrap();
    let (cache, (sender, receiver)) = (rig.cache.clone(), mpsc::channel());
    rig.store.during_next("next_data", move || {
        let writer = thread::spawn(move || cache.write_back(file));
        give_others_a_chance();
        sender.send(writer).unwrap();
    });
    assert_eq!(rig.stat(file).unwrap().allocated_bytes, 128 * KIB);
    receiver.recv().unwrap().join().unwrap().unwrap();
    assert_eq!(rig.stat(file).unwrap().allocated_bytes, 128 * KIB);
}

#[test]
fn a_stream_leaves_little_for_a_cut_to_write_while_it_holds_up_all_files() {
    let rig = Rig::new(64 * MIB);
    let stream = rig.cold_file(b"");
    rig.file(FileType::Data, b"dirty");
    let dirty_after = move |cache: &Cache, mebibytes: Range<u64>| {
        mebibytes.for_each(|index| cache.write(stream, index * MIB, &pattern(index, MIB)).unwrap());
        cache.stats().dirty_bytes
    };
    during(&rig, "write", move |cache| assert!(dirty_after(cache, 0..6) < 2 * MIB));
    rig.sync_all().unwrap();
    assert!(
        contents(&*rig.recovered(), stream)
            == (0..6).flat_map(|index| pattern(index, MIB)).collect::<Vec<_>>()
    );
    assert!(dirty_after(&rig, 6..12) >= 6 * MIB);
}

#[test]
fn a_miss_that_was_overtaken_caches_nothing_stale() {
    let changes: [fn(&Cache, loris_interface::FileId); 3] = [
        |cache, file| cache.write(file, 0, &[0; 4096]).unwrap(),
        |cache, file| cache.punch(file, 0..4096).unwrap(),
        |cache, file| [0, 4096].into_iter().for_each(|size| cache.truncate(file, size).unwrap()),
    ];
    for change in changes {
        let rig = Rig::new(16 * MIB);
        let file = rig.cold_file(&pattern(1, 4 * KIB));
        during(&rig, "read", move |cache| {
            change(cache, file);
            cache.sync_all().unwrap();
            cache.drop_clean();
        });
        assert!(contents(&*rig, file) == pattern(1, 4 * KIB));
        assert!(contents(&*rig, file) == [0; 4096]);
    }
}

#[test]
fn transactions_run_during_a_commit_and_belong_to_the_next() {
    let rig = Rig::new(16 * MIB);
    let (quiet, file) = (rig.cold_file(b""), rig.file(FileType::Data, b"before"));
    during(&rig, "commit", move |cache| {
        cache.write(file, 0, b"during").unwrap();
        cache.sync(quiet).unwrap();
    });
    rig.sync_all().unwrap();
    assert_eq!(contents(&*rig.recovered(), file), b"before");
    rig.sync(file).unwrap();
    assert_eq!(contents(&*rig.recovered(), file), b"during");
}

#[test]
fn a_sync_fails_with_the_record_or_commit_that_carries_its_changes() {
    for call in ["log_append", "commit"] {
        let rig = Rig::new(16 * MIB);
        let (rider, file) = (rig.file(FileType::Data, b""), rig.file(FileType::Data, b""));
        let (cache, (sender, receiver)) = (rig.cache.clone(), mpsc::channel());
        rig.store.set_faults(|faults| (faults.log_appends, faults.commits) = (true, true));
        rig.store.during_next(call, move || {
            let waiter = thread::spawn(move || cache.sync(rider));
            give_others_a_chance();
            sender.send(waiter).unwrap();
        });
        assert!(rig.sync(file).is_err());
        assert!(receiver.recv().unwrap().join().unwrap().is_err(), "during {call}");
    }
}

#[test]
fn a_record_or_cut_waits_for_an_open_transaction() {
    for checkpoint in [false, true] {
        let rig = Rig::new(16 * MIB);
        let pair = [rig.file(FileType::Metadata, b"old"), rig.file(FileType::Metadata, b"old")];
        rig.begin(Intent::Add(VOLUME, 0)).unwrap();
        rig.write(pair[0], 0, b"new").unwrap();
        thread::scope(|scope| {
            scope.spawn(|| if checkpoint { rig.sync_all() } else { rig.sync(pair[0]) }.unwrap());
            give_others_a_chance();
            rig.write(pair[1], 0, b"new").unwrap();
            rig.end();
        });
        let recovered = rig.recovered();
        assert_eq!(pair.map(|half| contents(&*recovered, half)), [b"new"; 2]);
    }
}

/// Lets a thread that ought to wait run too far. A sound cache passes whether or not it gets to run.
fn give_others_a_chance() {
    (0..2000).for_each(|_| thread::yield_now());
}
