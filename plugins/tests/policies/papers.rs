//! Hystor, HRO, measurement-driven migration and PASS, on cases small enough to work out by hand.

use std::time::Duration;

use loris_logical::plugin::Action;

use crate::host::{HDD, Host, KIB, MIB, SSD, id};

const BLOCK: u64 = 4 * KIB;

fn block(index: u64) -> std::ops::Range<u64> {
    index * BLOCK..(index + 1) * BLOCK
}

#[test]
fn hystor_copies_a_tenth_of_the_ssd_at_each_update_and_prefers_small_requests() {
    let mut host = Host::new("hystor:write-back=0%", 100 * BLOCK);
    host.create([1], 4 * MIB);
    (0..3).for_each(|_| _ = host.read_range(1, 2 * MIB..3 * MIB));
    (0..20).for_each(|index| _ = host.read_range(1, block(index * 2)));
    host.wait(6);
    assert_eq!(host.bytes_on(1, SSD), 10 * BLOCK);
    host.wait(5);
    assert!((0..20).all(|index| host.read_range(1, block(index * 2))), "16 outweighs 3");
    host.wait(100);
    assert_eq!((host.bytes_on(1, SSD), host.bytes_on(1, HDD)), (100 * BLOCK, 4 * MIB));
}

#[test]
fn hystor_scrubs_from_the_high_watermark_to_the_low_one() {
    let mut host = Host::new("hystor:write-back=10%,high=80%,low=20%,small-writes=8K", 100 * BLOCK);
    host.create(1..=7, BLOCK);
    assert_eq!(host.on(HDD), [0u64; 0]);
    host.create([8], BLOCK);
    assert_eq!((host.on(HDD), host.on(SSD).len()), (vec![1, 2, 3, 4, 5, 6], 8));
    host.create(9..=12, BLOCK);
    host.create([13], 3 * BLOCK);
    assert_eq!(
        host.on(SSD),
        Vec::from_iter(3..=12),
        "the oldest clean ones give way, and a long write passes by"
    );
}

#[test]
fn hro_takes_the_random_file_where_frequency_alone_takes_the_sequential_one() {
    for (spec, winner) in [("hro", 2), ("hro-frequency", 1)] {
        let mut host = Host::new(spec, 16 * BLOCK);
        host.create([1, 2], 16 * BLOCK);
        (0..16).for_each(|index| _ = host.read_range(1, block(index)));
        [9, 3, 12, 5, 1, 7].into_iter().for_each(|index| _ = host.read_range(2, block(index)));
        host.wait(9);
        assert_eq!(host.on(SSD), [0u64; 0]);
        host.wait(2);
        assert_eq!(host.on(SSD), [winner], "17 x 2 against 7 x 7");
    }
}

#[test]
fn hro_skips_what_does_not_fit_and_moves_only_the_difference() {
    let mut host = Host::new("hro", 5 * BLOCK);
    for (file, blocks, reads) in [(1, 3, 9), (2, 3, 6), (3, 2, 2)] {
        host.create([file], blocks * BLOCK);
        (0..reads).for_each(|_| _ = host.read(file));
    }
    host.wait(11);
    assert_eq!(host.on(SSD), [1, 3]);
    (0..9).for_each(|_| _ = host.read(2));
    host.proposed.clear();
    host.wait(11);
    let moves: Vec<_> = host.proposed.iter().map(|proposal| (proposal.file, proposal.action)).collect();
    assert_eq!(moves, [(id(1), Action::Move(HDD)), (id(2), Action::Move(SSD))]);
}

#[test]
fn measured_sends_written_chunks_to_the_disk_and_read_ones_to_slow_writing_flash() {
    let mut host = Host::new("measured", 16 * MIB);
    host.latencies_us = vec![(300, 30_000), (9000, 9000)];
    host.create([1, 2], 256 * KIB);
    for turn in 0..200 {
        host.read_range(1, block(turn % 4 * 16));
        host.write(2, block(turn % 4 * 16));
    }
    assert_eq!((host.on(SSD), host.on(HDD)), (vec![1], vec![2]));
}

#[test]
fn measured_leaves_alone_a_small_gain_a_long_request_and_a_chunk_seldom_used() {
    for (disk_us, bytes, reads, moves) in
        [(1900, BLOCK, 99, 0), (9000, 128 * KIB, 99, 0), (9000, BLOCK, 2, 0), (2100, BLOCK, 99, 1)]
    {
        let mut host = Host::new("measured", 16 * MIB);
        host.latencies_us = vec![(1000, 1000), (disk_us, disk_us)];
        host.create([1], 128 * KIB);
        host.wait(1);
        for _ in 0..reads {
            host.read_range(1, 64 * KIB..64 * KIB + BLOCK);
            host.read_range(1, 0..bytes);
        }
        assert_eq!(host.proposed.len(), moves, "{disk_us} us, {bytes} bytes, {reads} reads");
    }
}

#[test]
fn measured_spends_each_token_on_the_most_active_chunk() {
    let mut host = Host::new("measured:tokens=1,allocation=disk-first", 16 * MIB);
    host.create(1..=3, BLOCK);
    [[1; 5].as_slice(), &[2; 9], &[3; 7]].concat().into_iter().for_each(|file| _ = host.read(file));
    host.wait(1);
    assert_eq!(host.on(SSD), [2]);
    host.wait(1);
    assert_eq!(host.on(SSD), [2, 3]);
}

#[test]
fn pass_copies_a_full_window_merged_and_in_disk_order() {
    let mut host = Host::new("pass:window=20K", 16 * MIB);
    [9, 2, 1, 2, 2, 5].into_iter().for_each(|index| host.write(1, block(index)));
    assert_eq!((host.on(HDD), host.gauge("lag_bytes")), (vec![], 16_384.0));
    host.write(1, block(3));
    let ranges: Vec<_> = host.proposed.iter().map(|proposal| proposal.range.clone()).collect();
    assert_eq!(ranges, [BLOCK..4 * BLOCK, block(5), block(9)]);
    assert_eq!((host.bytes_on(1, HDD), host.gauge("lag_bytes")), (5 * BLOCK, 0.0));
}

#[test]
fn pass_copies_a_window_that_never_fills_once_it_is_old() {
    let mut host = Host::new("pass:lag=10s", 16 * MIB);
    host.create([1], BLOCK);
    host.wait(9);
    assert_eq!((host.on(HDD), host.gauge("lag_seconds")), (vec![], 9.0));
    host.wait(1);
    assert_eq!(host.on(HDD), [1]);
}

#[test]
fn pass_holds_writers_back_and_at_last_writes_through_so_that_the_lag_is_bounded() {
    let mut host = Host::new("pass:window=8K,threshold=8K,base-time=10ms,levels=3", 16 * MIB);
    host.is_mover_paused = true;
    host.create(1..=100, BLOCK);
    assert_eq!((host.last_delay, host.gauge("lag_bytes")), (Duration::from_millis(30), 45_056.0));
}

#[test]
fn the_baseline_mirrors_lag_by_nothing_and_by_their_buffer() {
    for (spec, behind) in [("mirror-sync", 0), ("mirror-behind:buffer=12K", 3)] {
        let mut host = Host::new(spec, 16 * MIB);
        host.is_mover_paused = true;
        host.create(1..=10, BLOCK);
        assert_eq!((host.on(SSD).len(), host.on(HDD).len()), (10, 10 - behind));
        host.is_mover_paused = false;
        host.tick();
        assert_eq!(host.on(HDD).len(), 10);
    }
}
