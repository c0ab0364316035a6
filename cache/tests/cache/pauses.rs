//! Making changes durable when they pause.

use std::time::Duration;

use loris_interface::{Clock, FileType, Files};

use crate::rig::{KIB, MIB, Rig, contents, pattern};

/// Does what a mount does until nothing waits, and returns how long that took.
fn pause(rig: &Rig) -> Duration {
    let start = rig.clock.now();
    while let Some(time) = rig.log_after_pause() {
        rig.clock.sleep(time);
    }
    rig.clock.now() - start
}

#[test]
fn a_pause_puts_all_files_in_the_log_and_nothing_anywhere_else() {
    let rig = Rig::new(16 * MIB);
    let files: Vec<_> = (0..9).map(|seed| rig.file(FileType::Data, &pattern(seed, 200 * KIB))).collect();
    rig.store.take_traffic();
    assert!(pause(&rig) < Duration::from_millis(50));
    let (traffic, recovered) = (rig.store.take_traffic(), rig.recovered());
    assert_eq!((traffic.log_appends, traffic.writes, traffic.commits), (5, 0, 0));
    assert!(
        files.iter().zip(0..).all(|(&file, seed)| contents(&*recovered, file) == pattern(seed, 200 * KIB))
    );
    assert_eq!((pause(&rig), rig.store.take_traffic()), Default::default());
}

#[test]
fn nothing_is_logged_while_changes_go_on() {
    let rig = Rig::new(16 * MIB);
    let file = rig.cold_file(b"");
    for offset in 0..100 {
        rig.write(file, offset, b"x").unwrap();
        rig.clock.sleep(Duration::from_millis(10));
        assert!(rig.log_after_pause().is_some_and(|time| !time.is_zero()));
    }
    assert_eq!(rig.store.take_traffic(), Default::default());
}

#[test]
fn what_is_too_much_for_the_log_takes_a_checkpoint() {
    for (count, bytes) in [(1, MIB), (20, 300 * KIB)] {
        let rig = Rig::new(16 * MIB);
        let last =
            (0..count).map(|_| rig.file(FileType::Data, &pattern(1, bytes))).fold(None, |_, file| Some(file));
        pause(&rig);
        assert_eq!((rig.stats().log_records, rig.stats().checkpoints), (0, 1));
        assert!(contents(&*rig.recovered(), last.unwrap()) == pattern(1, bytes));
    }
}

#[test]
fn a_long_burst_is_durable_but_for_its_end_before_it_pauses() {
    for (count, bytes) in [(100, 100 * KIB), (2500, 1)] {
        let rig = Rig::new(256 * MIB);
        let write = |_| {
            let file = rig.file(FileType::Data, &pattern(1, bytes));
            rig.log_after_pause();
            file
        };
        let files: Vec<_> = (0..count).map(write).collect();
        let recovered = rig.recovered();
        assert_eq!((rig.stats().log_records, rig.stats().checkpoints), (0, 2));
        assert!(files[..count * 4 / 5].iter().all(|&file| contents(&*recovered, file) == pattern(1, bytes)));
    }
}
