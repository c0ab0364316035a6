//! All that `statfs` shows as available can be had, and little more.

use loris_naming::{Allocation, Caller, Inode};
use loris_plugins::DEFAULT_POLICY;
use loris_stack::{Background, Stack};
use rustix::io::Errno;

use crate::scene::*;

/// Each redundancy with the sizes of its HDDs, in mebibytes.
const POOLS: [(&str, &[u64]); 14] = [
    ("single", &[64]),
    ("single", &[24, 32, 48]),
    ("stripe", &[24, 32, 48]),
    ("mirror", &[96]),
    ("mirror", &[48, 48]),
    ("mirror", &[48, 48, 48]),
    ("mirror", &[24, 32, 96]),
    ("mirror:3", &[48, 48, 64, 64]),
    ("parity", &[32, 32, 32]),
    ("parity", &[24, 32, 64]),
    ("parity", &[24, 24, 32, 48, 48]),
    ("parity", &[64; 12]),
    ("parity:2", &[40, 40, 40, 40]),
    ("parity:2", &[24, 32, 32, 40, 48, 64]),
];

/// Writes `file` from its start until that is refused, and returns how far it got.
fn fill(stack: &Stack, file: Inode) -> u64 {
    let mut offset = 0;
    for piece in [vec![7; MIB as usize], vec![7; 16 << 10]] {
        let refusal = loop {
            match stack.naming().write(file, offset, &piece) {
                Ok(_) => offset += piece.len() as u64,
                Err(refusal) => break refusal,
            }
            _ = Background::ALL.map(|work| stack.step(work));
        };
        assert_eq!(refusal.errno(), Errno::NOSPC.raw_os_error(), "{refusal}");
    }
    offset
}

fn take_all(policy: &str, preallocates: bool) {
    let mut complaints = Vec::new();
    for (redundancy, hdds_mib) in POOLS {
        let mut setup = setup_with(policy, redundancy, 0, 0);
        setup.devices.push(("ssd", 32 * MIB));
        setup.devices.extend(hdds_mib.iter().map(|mib| ("hdd", mib * MIB)));
        let simulation = simulate(setup);
        let (stack, naming) = (simulation.stack(), simulation.stack().naming());
        let shown = naming.statfs(Inode::ROOT).unwrap().available_bytes;
        let file = naming.create(Inode::ROOT, b"file", 0o644, &Caller::ROOT).unwrap().inode;
        if preallocates {
            naming.fallocate(file, 0, shown, Allocation::Reserve { keep_size: false }).unwrap();
        }
        let taken = fill(stack, file);
        stack.sync().unwrap();
        let warnings = stack.pool().status().warnings;
        if !(shown..shown + shown / 50).contains(&taken) || !warnings.is_empty() {
            complaints.push(format!("{redundancy} on {hdds_mib:?} took {taken} of {shown}: {warnings:?}"));
        }
    }
    assert!(complaints.is_empty(), "{complaints:#?}");
}

#[test]
fn by_one_file() {
    take_all(DEFAULT_POLICY, false);
}

#[test]
fn by_one_file_of_which_the_ssd_keeps_copies() {
    take_all("cache-through-all", false);
}

#[test]
fn by_one_preallocation() {
    take_all(DEFAULT_POLICY, true);
}

#[test]
fn preallocated_blocks_can_be_written_in_any_order_in_a_full_pool() {
    let mut setup = setup(DEFAULT_POLICY);
    setup.devices = vec![("hdd", 64 * MIB)];
    let simulation = simulate(setup);
    let (stack, naming) = (simulation.stack(), simulation.stack().naming());
    let create = |name: &[u8]| naming.create(Inode::ROOT, name, 0o644, &Caller::ROOT).map(|made| made.inode);
    let kept = create(b"kept").unwrap();
    naming.fallocate(kept, 0, 32 * MIB, Allocation::Reserve { keep_size: false }).unwrap();
    fill(stack, create(b"filler").unwrap());
    assert!((0..100_000).any(|index| create(format!("{index}").as_bytes()).is_err()));
    for index in 0..8192 {
        naming.write(kept, index * 2053 % 8192 * 4096, &[1; 4096]).unwrap();
        if index % 64 == 0 {
            stack.sync().unwrap();
        }
    }
    stack.sync().unwrap();
}
