//! The cache on the real layers below it.

use std::sync::Arc;

use loris_cache::{Cache, CacheOptions};
use loris_interface::conformance::{Random, run};
use loris_interface::{
    DeviceId, DeviceKind, Error, FileId, FileType, Files, Identity, Intent, ManualClock, NewFile, PoolId,
    Transactions,
};
use loris_logical::{Pool, PoolOptions, Redundancy};
use loris_physical::MemoryDevice;

use crate::rig::{KIB, MIB, VOLUME, contents, pattern};

/// An SSD and an HDD.
type Devices = [Arc<MemoryDevice>; 2];

fn pool_options() -> PoolOptions {
    PoolOptions::new(Arc::new(ManualClock::default()), loris_plugins::registry())
}

fn cached(pool: Pool) -> Cache {
    Cache::open(Arc::new(pool), Arc::new(ManualClock::default()), CacheOptions::new(4 * MIB)).unwrap()
}

fn format(policy: &str, device_bytes: u64) -> (Cache, Devices) {
    let devices = ["ssd", "hdd"].map(|name| Arc::new(MemoryDevice::new(name, device_bytes)));
    let tiers = [(0, "ssd", DeviceKind::Ssd), (1, "hdd", DeviceKind::Hdd)].map(|(index, name, kind)| {
        let identity = Identity { pool: PoolId(1), device: DeviceId(index as u64 + 1), kind };
        let module =
            loris_physical::format(devices[index].clone(), identity, Arc::new(ManualClock::default()));
        (name.to_owned(), vec![module.unwrap()])
    });
    (cached(Pool::format(tiers.into(), policy, Redundancy::Single, pool_options()).unwrap()), devices)
}

/// Mounts a copy of the devices as they are now.
fn recover(devices: &Devices) -> Cache {
    let options = loris_physical::Options::new(Arc::new(ManualClock::default()));
    let probe =
        |device: &Arc<MemoryDevice>| loris_physical::probe(Arc::new(device.duplicate()), &options).unwrap();
    cached(Pool::open(devices.iter().map(probe).collect(), pool_options()).unwrap())
}

fn create(cache: &Cache) -> Result<FileId, Error> {
    let file = cache.next_file(VOLUME)?;
    cache.create(file, &NewFile::new(FileType::Data)).map(|()| file)
}

#[test]
fn the_cache_conforms_on_a_pool() {
    run(&|| Arc::new(format("cold-dst", 96 * MIB).0));
}

#[test]
fn small_syncs_leave_the_disk_alone_and_survive() {
    let (cache, devices) = format("hdd-only", 32 * MIB);
    let (file, mut expected) = (create(&cache).unwrap(), pattern(1, 64 * KIB));
    cache.write(file, 0, &expected).unwrap();
    cache.sync_all().unwrap();
    let disk_bytes = devices[1].held_bytes();
    for round in 0..50 {
        let (new, data) = (create(&cache).unwrap(), pattern(round, 3000));
        cache.write(file, expected.len() as u64, &data).unwrap();
        expected.extend(data);
        cache.sync(file).unwrap();
        if round % 10 == 9 {
            let recovered = recover(&devices);
            assert!(contents(&recovered, file) == expected);
            assert!(recovered.next_file(VOLUME).unwrap() > new, "a replayed file's id is taken");
        }
    }
    assert_eq!((devices[1].held_bytes(), cache.stats().checkpoints), (disk_bytes, 1));
}

#[test]
fn a_pool_fills_and_empties_again_and_again_without_losing_an_accepted_byte() {
    let (cache, devices) = format("cold-dst", 16 * MIB);
    let (mut random, mut totals) = (Random::new(1), Vec::new());
    for _ in 0..3 {
        let mut files = Vec::new();
        let refusal = loop {
            let data = pattern(files.len() as u64, 1 + random.position(60));
            match create(&cache).map(|file| (file, cache.write(file, 0, &data))) {
                Ok((file, Ok(()))) => files.push((file, data)),
                Ok((file, Err(refusal))) => break cache.delete(file).map(|()| refusal).unwrap(),
                Err(refusal) => break refusal,
            }
        };
        assert!(matches!(refusal, Error::NoSpace), "{refusal}");
        cache.sync_all().unwrap();
        let recovered = recover(&devices);
        assert!(files.iter().all(|(file, data)| contents(&recovered, *file) == *data));
        totals.push(files.iter().map(|(_, data)| data.len() as u64).sum::<u64>());
        for (file, data) in files {
            cache.truncate(file, data.len() as u64 / 2).unwrap();
            cache.delete(file).unwrap();
        }
    }
    assert!(totals.iter().all(|bytes| *bytes > 16 * MIB), "it held only {totals:?}");
}

#[test]
fn replay_frees_the_room_that_later_records_were_given() {
    let (cache, devices) = format("ssd-only", 64 * MIB);
    let files: Vec<_> = (0..40).map(|_| create(&cache).unwrap()).collect();
    let (hog, piece) = (create(&cache).unwrap(), [7; 256 << 10]);
    let pieces =
        (0..).take_while(|nth| cache.write(hog, nth * piece.len() as u64, &piece).is_ok()).count() as u64;
    cache.truncate(hog, (pieces - 4) * piece.len() as u64).unwrap();
    cache.sync_all().unwrap();
    for &file in files.iter().rev() {
        // Each byte takes a block, and next to nothing in the log.
        (0..48).for_each(|block| cache.write(file, block * 4 * KIB, b"x").unwrap());
        cache.sync(file).unwrap();
        cache.truncate(file, 0).unwrap();
    }
    let recovered = recover(&devices);
    assert!(recovered.stats().replayed_records > 0);
    // No truncate was synced, so one that followed a checkpoint may be missing.
    assert!(files.iter().all(|&file| [0, 47 * 4 * KIB + 1].contains(&recovered.stat(file).unwrap().size)));
}

#[test]
fn removals_rewrite_any_number_of_directory_pages_in_a_full_pool() {
    const PAGES: u64 = 600;
    let (cache, devices) = format("cold-dst", 16 * MIB);
    let (directory, filler) = (cache.next_file(VOLUME).unwrap(), create(&cache).unwrap());
    cache.create(directory, &NewFile::new(FileType::Metadata)).unwrap();
    (0..PAGES).for_each(|page| cache.write(directory, page * 4096, &pattern(page, 4096)).unwrap());
    for piece in [pattern(1, 256 * KIB), pattern(2, 4 * KIB)] {
        while cache.write(filler, cache.stat(filler).unwrap().size, &piece).is_ok() {}
    }
    for page in 0..PAGES {
        cache.begin(Intent::Remove(VOLUME)).unwrap();
        cache.write(directory, page * 4096, &[7; 4096]).unwrap();
        cache.end();
    }
    cache.sync_all().unwrap();
    assert!(contents(&recover(&devices), directory) == vec![7; PAGES as usize * 4096]);
}
