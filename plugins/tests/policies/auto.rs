//! What `auto` makes of the situations that it is meant for.

use std::collections::BTreeSet;

use fastrand::Rng;
use loris_logical::plugin::{Action, Context, Proposal, Tier};

use crate::host::{HDD, Host, KIB, MIB, SSD};

const FILE: u64 = 32 * KIB;

/// 2,000 files, of which the SSD holds a quarter.
fn full(spec: &str) -> Host {
    let mut host = Host::new(spec, 500 * FILE);
    host.create(1..=2000, FILE);
    host
}

fn hit_ratio(host: &mut Host, reads: usize, mut choose: impl FnMut() -> u64) -> f64 {
    (0..reads).filter(|_| host.read(choose())).count() as f64 / reads as f64
}

fn promotions(host: &Host) -> usize {
    host.proposed.iter().filter(|proposal| proposal.action.tier() == SSD).count()
}

#[test]
fn a_hot_set_rises_outlasts_a_scan_and_is_followed_when_it_moves() {
    let (mut host, mut random) = (full("auto"), Rng::with_seed(1));
    hit_ratio(&mut host, 4000, || random.u64(1000..1400));
    assert!(hit_ratio(&mut host, 1000, || random.u64(1000..1400)) > 0.97);
    (1..=2000).for_each(|file| _ = host.read(file));
    assert!(hit_ratio(&mut host, 400, || random.u64(1000..1400)) > 0.95);
    hit_ratio(&mut host, 5000, || random.u64(1500..1900));
    assert!(hit_ratio(&mut host, 1000, || random.u64(1500..1900)) > 0.95);
}

#[test]
fn a_scan_evicts_nothing_of_a_hot_set_whose_own_first_reads_looked_like_a_walk() {
    for seed in 1..=3 {
        let (mut host, mut random) = (full("auto"), Rng::with_seed(seed));
        hit_ratio(&mut host, 5000, || random.u64(1000..1400));
        (1..1000).for_each(|file| _ = host.read(file));
        assert_eq!((1000..1400).filter(|&file| host.bytes_on(file, SSD) > 0).count(), 400);
    }
}

#[test]
fn uniform_reads_soon_move_next_to_nothing() {
    let (mut host, mut random) = (full("auto"), Rng::with_seed(2));
    hit_ratio(&mut host, 15_000, || random.u64(1..=2000));
    host.proposed.clear();
    hit_ratio(&mut host, 5000, || random.u64(1..=2000));
    assert!(promotions(&host) < 200, "{} of about 3,750 misses", promotions(&host));
}

#[test]
fn of_files_read_alike_the_small_ones_get_the_ssd() {
    let (mut host, mut random) = (Host::new("auto", 8 * MIB), Rng::with_seed(3));
    host.create(1..=200, 256 * KIB);
    host.create(201..=600, 16 * KIB);
    hit_ratio(&mut host, 6000, || random.u64(1..=600));
    assert!(host.on(SSD).iter().filter(|&&file| file > 200).count() > 390);
}

#[test]
fn hot_spots_of_a_large_file_rise_with_their_neighbours_only_where_those_are_read_too() {
    for (spot_blocks, spots) in [(1, 900), (16, 50)] {
        let (mut host, mut random) = (Host::new("auto", 4 * MIB), Rng::with_seed(4));
        host.create([1], 128 * MIB);
        let mut read = |host: &mut Host| {
            let at = 8 * MIB + random.u64(..spots) * 128 * KIB + random.u64(..spot_blocks) * 4 * KIB;
            host.read_range(1, at..at + 4 * KIB)
        };
        let misses = (0..8000).filter(|_| !read(&mut host)).count() as u64;
        assert!(misses < 3 * spots, "{misses} misses for {spots} spots");
        assert!((0..1000).filter(|_| read(&mut host)).count() > 980);
    }
}

#[test]
fn a_block_that_is_read_once_is_soon_no_longer_copied_up() {
    let (mut host, mut random) = (Host::new("auto", 4 * MIB), Rng::with_seed(7));
    host.create([1], 32 * MIB);
    let mut blocks: Vec<u64> = (0..8192).collect();
    random.shuffle(&mut blocks);
    let mut read = |host: &mut Host, count| {
        blocks
            .drain(..count)
            .for_each(|block| _ = host.read_range(1, block * 4 * KIB..(block + 1) * 4 * KIB));
    };
    read(&mut host, 2000);
    host.proposed.clear();
    read(&mut host, 2000);
    let is_lone = |proposal: &&Proposal| proposal.range.end - proposal.range.start == 4 * KIB;
    let lone = host.proposed.iter().filter(is_lone).filter(|proposal| proposal.action.tier() == SSD).count();
    assert!(lone < 100, "{lone} of 2,000");
}

#[test]
fn a_short_file_that_grows_on_the_ssd_gives_up_its_old_part_on_the_disk() {
    let mut host = full("auto");
    host.wait(60);
    let file = host.on(SSD)[0];
    assert_eq!(host.bytes_on(file, HDD), FILE);
    host.write(file, FILE..FILE + 4 * KIB);
    assert_eq!((host.bytes_on(file, SSD), host.bytes_on(file, HDD)), (FILE + 4 * KIB, 0));
}

#[test]
fn what_pins_leave_of_the_ssd_is_put_to_use() {
    let (mut host, mut random) = (Host::new("auto", 1024 * MIB + 500 * FILE), Rng::with_seed(8));
    host.pool.tiers[SSD.index()].used_bytes = 1024 * MIB;
    host.create(1..=2000, FILE);
    hit_ratio(&mut host, 4000, || random.u64(1000..1400));
    assert!(hit_ratio(&mut host, 1000, || random.u64(1000..1400)) > 0.97);
}

#[test]
fn after_a_mount_skewed_reads_fill_the_ssd_almost_as_fast_as_they_first_miss() {
    let (mut host, mut random) = (full("auto"), Rng::with_seed(9));
    host.wait(60);
    host.remount("auto");
    // Zipf's law, with the ranks dealt out over the files.
    let files: Vec<u64> = (0..2000).map(|_| 2000f64.powf(random.f64()) as u64 * 1237 % 2000 + 1).collect();
    let unseen = BTreeSet::from_iter(files.iter().filter(|&&file| host.bytes_on(file, SSD) == 0)).len();
    let misses = files.iter().filter(|&&file| !host.read(file)).count();
    assert!(misses < unseen * 5 / 4, "{misses} misses, {unseen} of them first ones");
}

#[test]
fn a_long_stream_passes_a_full_ssd_by() {
    let mut host = full("auto");
    let before = host.pool.tier(SSD).stats.written_bytes;
    host.create([3000], 200 * MIB);
    assert!(host.pool.tier(SSD).stats.written_bytes - before < 10 * MIB);
}

#[test]
fn after_one_waking_the_disk_sleeps_through_a_long_trickle_of_writes() {
    let mut host = full("auto");
    host.wait(60);
    assert_eq!(host.gauge("dirty_bytes"), 0.0);
    let before = host.pool.tier(HDD).stats;
    for file in 3000..3300 {
        host.create([file], FILE);
        host.wait(1);
    }
    assert_eq!((host.pool.tier(HDD).stats, host.bytes_on(3299, SSD)), (before, FILE));
}

#[test]
fn a_mount_alone_does_not_wake_the_disk() {
    let mut host = full("auto");
    host.pool.tiers[SSD.index()].capacity_bytes -= 20 * FILE;
    host.proposed.clear();
    host.remount("auto");
    host.wait(100);
    assert_eq!(host.proposed, []);
    host.read(1);
    host.wait(1);
    assert_eq!(host.pool.tier(SSD).excess_bytes(), 0);
}

#[test]
fn heat_outlives_a_mount_and_damaged_heat_is_ignored() {
    let (mut host, mut random) = (full("auto"), Rng::with_seed(5));
    hit_ratio(&mut host, 4000, || random.u64(1000..1300));
    let saved = host.policy.save();
    host.remount("auto");
    host.create(3000..4000, FILE);
    assert!((1000..1300).filter(|&file| host.bytes_on(file, SSD) > 0).count() > 290);
    for _ in 0..200 {
        let (mut damaged, mut host) = (saved.clone(), Host::new("auto", MIB));
        (0..4).for_each(|_| damaged[random.usize(..saved.len())] = random.u8(..));
        host.policy.restore(&damaged);
        host.create([1000], FILE);
        assert!(host.read(1000));
    }
}

#[test]
fn the_daily_limit_stops_writes_to_the_ssd_across_a_mount_until_the_next_day() {
    let spec = "auto:daily-writes=1M";
    let mut host = Host::new(spec, 16 * MIB);
    host.create(1..=40, FILE);
    host.remount(spec);
    host.create([41], FILE);
    host.read(40);
    assert_eq!(host.on(SSD), Vec::from_iter(1..=32));
    host.pool.now += std::time::Duration::from_secs(86_400);
    host.wait(1);
    host.create([42], FILE);
    assert_eq!(host.bytes_on(42, SSD), FILE);
}

#[test]
fn second_copies_are_given_up_when_the_disk_is_nearly_full() {
    let mut host = full("auto");
    host.wait(60);
    host.pool.tiers[1].capacity_bytes = host.pool.tier(HDD).used_bytes;
    host.proposed.clear();
    host.wait(10);
    assert!(host.pool.tier(HDD).room_bytes() >= MIB);
    assert!(host.proposed.iter().all(|proposal| proposal.action == Action::Move(SSD)));
}

#[test]
fn a_middle_tier_catches_what_the_fastest_cannot_hold() {
    let mut host = Host::with_tiers("auto", &[100 * FILE, 400 * FILE, 4096 * MIB], &Context::default());
    let mut random = Rng::with_seed(6);
    host.create(1..=2000, FILE);
    for _ in 0..100 {
        hit_ratio(&mut host, 100, || random.u64(1000..1300));
        host.tick();
    }
    let off_the_disk =
        (1000..1300).filter(|&file| host.bytes_on(file, SSD) + host.bytes_on(file, Tier(1)) > 0);
    assert!(off_the_disk.count() > 270);
}
