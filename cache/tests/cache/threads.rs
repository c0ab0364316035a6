//! Writers, readers, syncs and background steps all at once, in a cache too small for them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use loris_interface::conformance::Random;
use loris_interface::{Clock, FileId, FileType, Files, Intent, Transactions};

use crate::rig::{MIB, Rig, VOLUME, contents, read};

const BLOCKS: u64 = 256;

/// Fills runs of blocks with one byte each, and keeps a pair of directories equal.
fn write(rig: &Rig, file: FileId, pair: [FileId; 2], seed: u64) {
    let (mut random, mut expected) = (Random::new(seed), Vec::new());
    for round in 1..=600_u64 {
        let start = random.below(BLOCKS) * 4096;
        let range = start..start + (1 + random.position(40) / 4096) * 4096;
        let bytes = range.start as usize..range.end as usize;
        match random.below(20) {
            0 => {
                rig.truncate(file, start).unwrap();
                expected.resize(bytes.start, 0);
            }
            1..4 => {
                rig.begin(Intent::Add(VOLUME, 8)).unwrap();
                pair.iter().for_each(|half| rig.write(*half, 0, &round.to_le_bytes()).unwrap());
                rig.end();
            }
            4..6 => {
                rig.sync(file).unwrap();
                let recovered = rig.recovered();
                assert!(contents(&*recovered, file) == expected, "seed {seed}, round {round}");
            }
            _ => {
                rig.begin(Intent::Write(file, range)).unwrap();
                rig.write(file, start, &vec![round as u8 | 1; bytes.len()]).unwrap();
                rig.set_attribute(file, b"round", Some(&round.to_le_bytes())).unwrap();
                rig.end();
                assert_eq!(rig.attribute(file, b"round").unwrap().unwrap(), round.to_le_bytes());
                expected.resize(expected.len().max(bytes.end), 0);
                expected[bytes].fill(round as u8 | 1);
            }
        }
    }
    assert!(contents(&**rig, file) == expected, "seed {seed}");
}

fn scan(rig: &Rig, file: FileId) {
    for offset in (0..BLOCKS * 4096).step_by(32 << 10) {
        let piece = read(&**rig, file, offset, 32 << 10);
        assert!(piece.chunks(4096).all(|block| block[1..] == block[..4095]), "a torn block");
    }
}

#[test]
fn nothing_is_lost_torn_or_leaked() {
    let rig = &Rig::new(2 * MIB);
    let directory = || rig.file(FileType::Metadata, &[0; 8]);
    let work: Vec<_> = (0..3).map(|_| (rig.file(FileType::Data, b""), [directory(), directory()])).collect();
    rig.sync_all().unwrap();
    let done = AtomicBool::new(false);
    let chores: [&(dyn Fn() + Sync); 4] = [
        &|| work.iter().for_each(|(file, _)| scan(rig, *file)),
        &|| while rig.step_read_ahead() == loris_interface::Progress::Worked {},
        &|| {
            rig.clock.sleep(Duration::from_millis(20));
            let _ = rig.step_write_back();
        },
        &|| {
            let recovered = rig.recovered();
            for (_, [one, other]) in &work {
                assert_eq!(contents(&*recovered, *one), contents(&*recovered, *other), "half a transaction");
            }
        },
    ];
    thread::scope(|scope| {
        for chore in chores {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    chore();
                    thread::yield_now();
                }
            });
        }
        let start = |(seed, &(file, pair))| scope.spawn(move || write(rig, file, pair, seed));
        let writers: Vec<_> = (0..).zip(&work).map(start).collect();
        let outcomes: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
        done.store(true, Relaxed);
        assert!(outcomes.iter().all(Result::is_ok));
    });
    rig.sync_all().unwrap();
    rig.drop_clean();
    assert_eq!((rig.store.reserved_bytes(), rig.stats().used_bytes), (0, 0));
}
