//! The architectures of the Loris tiering paper, each on an SSD that holds four files.

use crate::host::{HDD, Host, KIB, MIB, SSD};

const FILE: u64 = 64 * KIB;

fn with_files(spec: &str, count: u64) -> Host {
    let mut host = Host::new(spec, 4 * FILE);
    host.create(1..=count, FILE);
    host
}

#[test]
fn hot_dst_starts_files_on_the_hdd_and_a_read_moves_one_up() {
    let mut host = with_files("hot-dst", 3);
    assert_eq!(host.on(SSD), [0u64; 0]);
    host.read(2);
    host.write(2, FILE..FILE + 4 * KIB);
    assert_eq!((host.on(SSD), host.on(HDD)), (vec![2], vec![1, 3]));
}

#[test]
fn interval_policies_bring_up_the_hottest_once_their_time_has_come() {
    for spec in ["hot-dst-interval:interval=80s", "cache-interval:interval=80s"] {
        let mut host = with_files(spec, 8);
        [2, 2, 4, 4, 6, 6, 7, 7, 8].into_iter().for_each(|file| _ = host.read(file));
        host.wait(79);
        assert_eq!(host.on(SSD), [0u64; 0]);
        host.wait(200);
        assert_eq!(host.on(SSD).iter().filter(|file| [2, 4, 6, 7].contains(file)).count(), 4, "{spec}");
    }
}

#[test]
fn cold_dst_demotes_the_oldest_and_only_the_dynamic_kind_brings_one_back() {
    for (spec, after) in [("cold-dst-plain", [3, 4, 5, 6]), ("cold-dst", [1, 4, 5, 6])] {
        let mut host = with_files(spec, 6);
        assert_eq!((host.on(SSD), host.on(HDD)), (vec![3, 4, 5, 6], vec![1, 2]));
        host.read(1);
        assert_eq!(host.on(SSD), after);
    }
}

#[test]
fn a_file_no_hotter_than_the_last_evicted_stays_down() {
    let mut host = with_files("cache", 6);
    (1..=4).flat_map(|file| [file; 3]).chain([5]).for_each(|file| _ = host.read(file));
    let before = host.on(SSD);
    host.read(6);
    assert_eq!(host.on(SSD), before);
    (0..3).for_each(|_| _ = host.read(6));
    assert!(host.on(SSD).contains(&6));
}

#[test]
fn the_cleaner_frees_as_much_again_as_was_evicted_on_demand() {
    for (spec, room) in [("cold-dst", 0), ("cold-dst-cleaner", 2 * FILE)] {
        let mut host = Host::new(spec, 100 * FILE);
        host.create(1..=102, FILE);
        host.wait(5);
        assert_eq!(host.pool.tier(SSD).room_bytes(), room);
    }
}

#[test]
fn a_file_that_grows_past_the_sieve_goes_down_and_stays() {
    for (spec, on_ssd) in
        [("cold-dst", 0), ("cache", 0), ("cold-dst:sieve=off", 2 * MIB), ("cache:sieve=2M", 2 * MIB)]
    {
        let mut host = Host::new(spec, 16 * MIB);
        host.create([1], MIB);
        host.read(1);
        assert_eq!(host.bytes_on(1, SSD), MIB);
        host.write(1, MIB..2 * MIB);
        host.read(1);
        assert_eq!(host.bytes_on(1, SSD), on_ssd, "{spec}");
    }
}

#[test]
fn each_kind_of_cache_has_its_own_way_with_writes() {
    // Where a cached file and a new one are after a write: (on the SSD, on the HDD).
    for (spec, ssd, hdd) in [
        ("cache-read-only", &[][..], &[1, 2][..]),
        ("cache", &[1], &[1, 2]),
        ("cache-through-all", &[1, 2], &[1, 2]),
        ("cache-writeback", &[1, 2], &[]),
    ] {
        let mut host = with_files(spec, 1);
        host.read(1);
        host.create([1, 2], FILE);
        assert_eq!((&host.on(SSD)[..], &host.on(HDD)[..]), (ssd, hdd), "{spec}");
    }
}

#[test]
fn what_was_dirty_at_a_crash_is_written_back_after_the_next_mount() {
    let mut host = with_files("cache-writeback", 2);
    host.remount("cache-writeback");
    host.wait(31);
    assert_eq!((host.on(SSD), host.on(HDD)), (vec![1, 2], vec![1, 2]));
}

#[test]
fn with_chunks_only_the_hot_part_of_a_large_file_rises_in_one_piece() {
    let mut host = Host::new("hot-dst:chunk=4K", MIB);
    host.create([1], 8 * MIB);
    host.read_range(1, MIB..MIB + 32 * KIB);
    assert_eq!((host.bytes_on(1, SSD), host.proposed.len()), (32 * KIB, 1));
}

#[test]
fn with_three_tiers_cold_data_goes_one_down_while_there_is_room() {
    let mut host = Host::with_tiers("cold-dst", &[2 * FILE, 2 * FILE, 99 * FILE], &Default::default());
    host.create(1..=6, FILE);
    assert_eq!([0, 1, 2].map(|tier| host.on(loris_logical::plugin::Tier(tier))), [[5, 6], [1, 2], [3, 4]]);
}

#[test]
fn the_baselines_never_move_anything() {
    for (spec, on_ssd) in [("hdd-only", 0), ("ssd-only", MIB), ("stripe", MIB / 2)] {
        let mut host = Host::new(spec, 4 * MIB);
        host.create([1], MIB);
        host.read(1);
        host.wait(100);
        assert_eq!((host.bytes_on(1, SSD), host.proposed.len()), (on_ssd, 0), "{spec}");
    }
}
