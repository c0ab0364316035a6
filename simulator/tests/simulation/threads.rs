//! Everything at once on real threads: no deadlock, no torn read, and a sound pool at any instant.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use loris_interface::{Progress, SystemClock};
use loris_naming::{Caller, Inode, RenameMode};
use loris_simulator::{Operation, Rack};
use loris_stack::{Background, Stack, StackError, unwatched};

use crate::scene::*;

const WRITERS: usize = 3;
const VERSIONS: u32 = 150;
const FILE_BYTES: u64 = 96 << 10;
/// Only there to turn a deadlock into a failure.
const PATIENCE: Duration = Duration::from_secs(600);

#[derive(Default)]
struct Writer {
    /// The last version whose write has returned.
    written: AtomicU32,
    /// The last version whose fsync has returned.
    synced: AtomicU32,
}

struct Bustle {
    rack: Rack,
    stack: Stack,
    writers: [Writer; WRITERS],
    over: AtomicBool,
}

/// The version of each block of a writer's file.
fn versions(stack: &Stack, path: &str) -> Vec<u32> {
    let mut data = vec![0; FILE_BYTES as usize];
    assert_eq!(stack.naming().read(stack.naming().resolve(path).unwrap(), 0, &mut data).unwrap(), data.len());
    let version = |(block, offset): (&[u8], u64)| {
        let tag = u32::from_le_bytes(block[4..8].try_into().unwrap());
        assert!(tag > 0 && block == Operation::pattern(tag, offset, 4096), "{path} is torn at {offset}");
        tag
    };
    data.chunks(4096).zip((0..).step_by(4096)).map(version).collect()
}

fn assert_whole_and_at_least(stack: &Stack, path: &str, floor: u32) {
    let versions = versions(stack, path);
    assert!(
        versions.iter().all(|version| *version == versions[0] && *version >= floor),
        "{path}: {versions:?} < {floor}"
    );
}

impl Bustle {
    fn write(&self, index: usize) {
        let (naming, writer) = (self.stack.naming(), &self.writers[index]);
        let file = naming.resolve(index.to_string()).unwrap();
        let scratch = format!("scratch{index}");
        for version in 2..=VERSIONS {
            naming.write(file, 0, &Operation::pattern(version, 0, FILE_BYTES)).unwrap();
            writer.written.store(version, Release);
            if version % 3 == 0 {
                naming.fsync(file).unwrap();
                writer.synced.store(version, Release);
            }
            // All writers replace one name, so that files vanish under the walks and the mover.
            let new = naming.create(Inode::ROOT, scratch.as_bytes(), 0o644, &Caller::ROOT).unwrap().inode;
            naming.write(new, 0, &[1; 20_000]).unwrap();
            naming
                .rename(Inode::ROOT, scratch.as_bytes(), Inode::ROOT, b"contested", RenameMode::Replace)
                .unwrap();
            thread::yield_now();
        }
    }

    fn read(&self, round: usize) {
        let floor = self.writers[round % WRITERS].written.load(Acquire);
        let versions = versions(&self.stack, &(round % WRITERS).to_string());
        assert!(versions.iter().all(|version| *version >= floor), "{versions:?} < {floor}");
        self.stack.cache().drop_clean();
    }

    fn steer(&self, round: usize) {
        match self.stack.move_to(Inode::ROOT, ["ssd", "hdd"][round % 2], &mut unwatched) {
            Ok(_) | Err(StackError::Full { .. }) => {}
            Err(error) => panic!("{error}"),
        }
        let report = self.stack.scrub(None, &mut unwatched).unwrap();
        assert!(report.damaged_files.is_empty() && report.problems.is_empty(), "{report:?}");
    }

    fn snapshot(&self, round: usize) {
        let floor = self.writers[round % WRITERS].written.load(Acquire);
        self.stack.naming().snapshot(Inode::ROOT, Inode::ROOT, b"snapshot").unwrap();
        assert_whole_and_at_least(&self.stack, &format!("snapshot/{}", round % WRITERS), floor);
        self.stack.naming().delete_volume(Inode::ROOT, b"snapshot").unwrap();
    }

    fn cut(&self, round: usize) {
        let floors = self.writers.each_ref().map(|writer| writer.synced.load(Acquire));
        let stack = open_without(&self.rack.cut().restore(round as u64), &[]).unwrap();
        for (index, floor) in floors.into_iter().enumerate() {
            assert_whole_and_at_least(&stack, &index.to_string(), floor);
        }
        assert_eq!(stack.verify().unwrap(), []);
    }

    fn repeat(&self, job: impl Fn(&Self, usize)) {
        for round in (0..).take_while(|round| *round == 0 || !self.over.load(Acquire)) {
            job(self, round);
            thread::yield_now();
        }
    }

    fn run(&self) {
        thread::scope(|scope| {
            for job in [Self::read, Self::steer, Self::snapshot, Self::cut] {
                scope.spawn(move || self.repeat(job));
            }
            for work in Background::ALL {
                scope.spawn(move || {
                    self.repeat(|bustle, _| {
                        if bustle.stack.step(work) == Progress::Idle {
                            thread::park_timeout(Duration::from_millis(1));
                        }
                    });
                });
            }
            let writers: Vec<_> = (0..WRITERS).map(|index| scope.spawn(move || self.write(index))).collect();
            let outcomes: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
            self.over.store(true, Release);
            assert!(outcomes.iter().all(Result::is_ok));
        });
    }
}

fn bustle(policy: &'static str, redundancy: &'static str) {
    let mut setup = setup_with(policy, redundancy, 1, 3);
    (setup.options.clock, setup.options.cache_bytes) = (Arc::new(SystemClock::default()), MIB);
    let (rack, stack) = setup.format().unwrap();
    for name in (0..WRITERS).map(|index| index.to_string()) {
        let file = stack.naming().create(Inode::ROOT, name.as_bytes(), 0o644, &Caller::ROOT).unwrap().inode;
        stack.naming().write(file, 0, &Operation::pattern(1, 0, FILE_BYTES)).unwrap();
    }
    stack.sync().unwrap();
    let (finished, end) = mpsc::channel();
    thread::spawn(move || {
        let bustle = Bustle { rack, stack, writers: Default::default(), over: AtomicBool::new(false) };
        bustle.run();
        bustle.stack.close().unwrap();
        bustle.writers.iter().for_each(|writer| writer.synced.store(VERSIONS, Release));
        bustle.cut(0);
        finished.send(()).unwrap();
    });
    end.recv_timeout(PATIENCE).expect("a thread failed, or they deadlocked");
}

#[test]
fn writers_readers_moves_snapshots_and_checkpoints_run_together() {
    bustle(loris_plugins::DEFAULT_POLICY, "single");
}

#[test]
fn the_same_with_parity_and_a_write_back_cache() {
    bustle("cache-writeback", "parity:1,size=16K");
}
