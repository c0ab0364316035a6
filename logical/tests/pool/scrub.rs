//! Scrubs that are paced, joined and interrupted, and the error counts that they clear.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use loris_interface::{
    Clock, Device, DeviceId, DeviceKind, DeviceStats, FileId, FileType, Files, Identity, NewFile, PoolId,
    Store, SystemClock, Urgency, VolumeId,
};
use loris_logical::plugin::{Plugin, Policy, Registry};
use loris_logical::{
    DeviceErrors, Pool, PoolOptions, Scrub, ScrubOptions, ScrubReport, ScrubState, ScrubStop,
};
use loris_physical::MemoryDevice;
use parking_lot::{Condvar, Mutex};

use crate::rig::{MIB, Rig, bytes};

const RATE: Option<u64> = Some(MIB as u64);

/// A pool that has been opened anew, with one file of 12 MiB on its two disks.
fn filled(redundancy: &str) -> (Rig, FileId, Vec<u8>) {
    let mut rig = Rig::format(&[&[8], &[32, 32]], "slow", redundancy);
    let data = bytes(1, 12 * MIB);
    let file = rig.put(&data);
    remount(&mut rig);
    (rig, file, data)
}

fn remount(rig: &mut Rig) {
    rig.close();
    rig.open_without(&[], false).unwrap();
}

fn follow(rig: &Rig, bytes_per_s: Option<u64>) -> Scrub {
    rig.pool.follow_scrub(ScrubOptions::new(bytes_per_s, false)).unwrap()
}

/// Drives a scrub until it has verified `bytes` or is over.
fn drive(rig: &Rig, scrub: &mut Scrub, bytes: usize) {
    while scrub.report.verified_bytes < bytes as u64
        && let Some(wait) = rig.pool.advance_scrub(scrub).unwrap()
    {
        rig.clock.sleep(wait);
    }
}

fn scrub_to_end(rig: &Rig) -> ScrubReport {
    let mut scrub = follow(rig, None);
    drive(rig, &mut scrub, usize::MAX);
    scrub.report
}

fn errors(rig: &Rig, device: usize) -> DeviceErrors {
    rig.pool.status().devices[device].errors
}

fn read_bytes(rig: &Rig) -> u64 {
    rig.devices.iter().map(|device| device.stats().read_bytes).sum()
}

/// Damages a block near the start of the file on both disks.
fn spoil(rig: &Rig, data: &[u8]) {
    assert_eq!([1, 2].map(|device| rig.corrupt(device, &data[40_960..])), [1, 1]);
}

#[test]
fn the_rate_is_for_each_device_and_gives_the_time_left() {
    let (rig, ..) = filled("mirror");
    let (start, mut scrub) = (rig.clock.now(), follow(&rig, RATE));
    drive(&rig, &mut scrub, 12 * MIB);
    let (spent, left_s) = (rig.clock.now() - start, rig.pool.scrub_status().unwrap().left_s.unwrap());
    drive(&rig, &mut scrub, usize::MAX);
    let whole = rig.clock.now() - start;
    assert!(scrub.report.verified_bytes >= 24 * MIB as u64);
    assert!((12..=13).contains(&whole.as_secs()), "{whole:?}");
    assert!((whole - spent).as_secs().abs_diff(left_s) <= 1, "{left_s} s after {spent:?} of {whole:?}");
}

#[test]
fn two_followers_share_one_scrub() {
    let (rig, ..) = filled("mirror");
    let (before, mut first) = (read_bytes(&rig), follow(&rig, RATE));
    drive(&rig, &mut first, 8 * MIB);
    let quitter = follow(&rig, RATE);
    rig.pool.leave_scrub(quitter, ScrubStop::UntilAsked);
    assert_eq!(rig.pool.scrub_status().unwrap().state, ScrubState::Running);
    let second = scrub_to_end(&rig);
    assert_eq!(second.resumed_bytes, first.report.verified_bytes);
    drive(&rig, &mut first, usize::MAX);
    assert_eq!(first.report.verified_bytes, second.verified_bytes);
    assert!(read_bytes(&rig) - before < 26 * MIB as u64);
}

#[test]
fn a_stopped_scrub_rests_across_a_remount_and_keeps_what_it_found() {
    let (mut rig, file, data) = filled("mirror");
    spoil(&rig, &data);
    let mut scrub = follow(&rig, RATE);
    drive(&rig, &mut scrub, 16 * MIB);
    let verified_bytes = scrub.report.verified_bytes;
    rig.pool.leave_scrub(scrub, ScrubStop::UntilAsked);
    remount(&mut rig);
    rig.settle();
    let status = rig.pool.scrub_status().unwrap();
    assert_eq!((status.state, status.verified_bytes), (ScrubState::Paused, verified_bytes));

    let (before, report) = (read_bytes(&rig), scrub_to_end(&rig));
    assert!(read_bytes(&rig) - before < 10 * MIB as u64);
    assert_eq!(
        (report.resumed_bytes, report.damaged_files, report.unrepaired),
        (verified_bytes, vec![file], 2)
    );
    assert_eq!(rig.pool.status().damaged_files, [file]);
}

#[test]
fn a_restart_verifies_everything_again() {
    let (rig, _, data) = filled("mirror");
    drive(&rig, &mut follow(&rig, RATE), 16 * MIB);
    assert_eq!(rig.corrupt(1, &data[40_960..]), 1);
    let mut scrub = rig.pool.follow_scrub(ScrubOptions::new(None, true)).unwrap();
    drive(&rig, &mut scrub, usize::MAX);
    assert_eq!((scrub.report.resumed_bytes, scrub.report.repaired_blocks), (0, 1));
}

#[test]
fn after_a_crash_a_scrub_goes_on_by_itself_at_its_rate_and_the_pool_comes_to_rest() {
    let (mut rig, ..) = filled("mirror");
    drive(&rig, &mut follow(&rig, RATE), 16 * MIB);
    rig.checkpoint();
    rig.open_without(&[], false).unwrap();
    let (start, status) = (rig.clock.now(), rig.pool.scrub_status().unwrap());
    assert_eq!((status.state, status.bytes_per_s), (ScrubState::Background, RATE));
    assert!(status.verified_bytes >= 10 * MIB as u64, "{status:?}");
    while rig.pool.scrub_status().is_some() {
        rig.settle();
        rig.clock.sleep(Duration::from_millis(250));
    }
    assert!((3..=8).contains(&(rig.clock.now() - start).as_secs()));
    rig.open_without(&[], false).unwrap();
    assert!(rig.pool.status().last_scrub.unwrap().verified_bytes >= 24 * MIB as u64);
    rig.settle();
    rig.clock.sleep(Duration::from_secs(100));
    let _ = rig.pool.step_upkeep();
    assert_eq!(rig.pool.urgency(), Urgency::Clean);
    rig.assert_sound();
}

#[test]
fn errors_outlast_a_crash_and_only_a_scrub_that_leaves_nothing_clears_them() {
    let (mut rig, file, data) = filled("mirror");
    spoil(&rig, &data);
    assert!(rig.get(file).is_err());
    rig.settle();
    rig.clock.sleep(Duration::from_secs(2));
    let _ = rig.pool.step_upkeep();
    rig.settle();
    let counted = errors(&rig, 1);
    assert!(counted.checksum_errors > 0 && counted.uncleared == counted.checksum_errors);
    rig.open_without(&[], false).unwrap();
    assert_eq!(errors(&rig, 1), counted);

    scrub_to_end(&rig);
    assert!(errors(&rig, 1).uncleared > 0 && errors(&rig, 1).unrepaired == 1);
    rig.pool.write(file, 40_960, &data[40_960..45_056]).unwrap();
    rig.checkpoint();
    assert_eq!(scrub_to_end(&rig).unrepaired, 0);
    remount(&mut rig);
    let after = errors(&rig, 1);
    assert!(
        after.checksum_errors >= counted.checksum_errors && (after.uncleared, after.unrepaired) == (0, 0)
    );
    assert_eq!(rig.pool.status().damaged_files, []);
}

#[test]
fn a_scrub_does_not_clear_errors_that_came_behind_it_while_it_rested() {
    let (rig, file, data) = filled("mirror");
    let mut scrub = follow(&rig, RATE);
    drive(&rig, &mut scrub, 16 * MIB);
    rig.pool.leave_scrub(scrub, ScrubStop::UntilAsked);
    spoil(&rig, &data);
    assert!(rig.get(file).is_err());
    scrub_to_end(&rig);
    assert!(errors(&rig, 1).uncleared > 0);
    assert_eq!(rig.pool.status().damaged_files, [file]);
}

#[test]
fn damage_is_counted_past_the_thousand_files_that_are_named() {
    let mut rig = Rig::format(&[&[16], &[32]], "slow", "single");
    let block = bytes(2, 4096);
    let files: Vec<_> = (0..1100).map(|_| rig.put(&block)).collect();
    remount(&mut rig);
    assert_eq!(rig.corrupt(1, &block), 1100);
    // The last files are listed first, and the scrub comes to them when its own list is full.
    assert!(files[1050..].iter().all(|&file| rig.get(file).is_err()));
    let report = scrub_to_end(&rig);
    assert_eq!((report.damaged_files.len(), report.unrepaired), (1000, 1100));
    let status = rig.pool.status();
    assert!(files[1050..].iter().all(|file| status.damaged_files.contains(file)));
    assert_eq!(status.devices[1].errors.unrepaired, 1100);
}

#[test]
fn the_last_scrub_names_the_devices_that_it_skipped() {
    let (mut rig, ..) = filled("mirror");
    rig.open_without(&[2], true).unwrap();
    scrub_to_end(&rig);
    let status = rig.pool.status();
    assert_eq!(status.last_scrub.unwrap().skipped_devices, [status.devices[2].id.clone()]);
}

/// How far the fast disk must get while the slow one is in a single read.
const LEAD_BYTES: usize = 8 * MIB;

#[derive(Default)]
struct Race {
    is_on: bool,
    slow_is_reading: bool,
    fast_bytes: usize,
}

/// One of two disks. In a race, neither gets anywhere unless both are read at once.
struct Racer {
    memory: MemoryDevice,
    is_slow: bool,
    race: Arc<(Mutex<Race>, Condvar)>,
}

impl Device for Racer {
    fn name(&self) -> &str {
        self.memory.name()
    }

    fn size_bytes(&self) -> u64 {
        self.memory.size_bytes()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (mut race, changed) = (self.race.0.lock(), &self.race.1);
        if race.is_on {
            race.slow_is_reading |= self.is_slow;
            race.fast_bytes += if self.is_slow { 0 } else { buffer.len() };
            changed.notify_all();
            let waits = |race: &mut Race| {
                if self.is_slow { race.fast_bytes < LEAD_BYTES } else { !race.slow_is_reading }
            };
            assert!(!changed.wait_while_for(&mut race, waits, Duration::from_secs(60)).timed_out());
        }
        self.memory.read(offset, buffer)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.memory.write(offset, data)
    }

    fn flush(&self) -> io::Result<()> {
        self.memory.flush()
    }

    fn stats(&self) -> DeviceStats {
        self.memory.stats()
    }
}

#[test]
fn a_fast_device_goes_on_while_a_slow_one_is_being_read() {
    struct Plain;
    impl Policy for Plain {}
    let (clock, race) = (Arc::new(SystemClock::default()), Arc::<(Mutex<Race>, Condvar)>::default());
    let modules = [0, 1].map(|id| {
        let memory = MemoryDevice::new(format!("disk{id}"), 32 << 20);
        let identity = Identity { pool: PoolId(7), device: DeviceId(id), kind: DeviceKind::Hdd };
        let racer = Racer { memory, is_slow: id == 0, race: race.clone() };
        loris_physical::format(Arc::new(racer), identity, clock.clone()).unwrap()
    });
    let mut registry = Registry::default();
    registry.add_policy(Plugin::policy("plain", "Decides nothing", |_| Ok(Plain)));
    let (tiers, options) = (vec![("hdd".to_owned(), modules.to_vec())], PoolOptions::new(clock, registry));
    let pool = Pool::format(tiers, "plain", "mirror".parse().unwrap(), options).unwrap();
    let file = pool.next_file(VolumeId::FIRST).unwrap();
    pool.create(file, &NewFile::new(FileType::Data)).unwrap();
    pool.write(file, 0, &bytes(1, 12 * MIB)).unwrap();
    let mut scrub = pool.follow_scrub(ScrubOptions::default()).unwrap();
    pool.cut().unwrap();
    pool.commit().unwrap();

    race.0.lock().is_on = true;
    let _ = pool.scrub_step(&mut scrub).unwrap();
    assert!(scrub.report.verified_bytes >= LEAD_BYTES as u64, "{:?}", scrub.report);
}
