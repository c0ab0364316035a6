//! Finding the blocks that a checkpoint uses, by `docs/format.md`, so that a test can destroy them.

use std::ops::RangeInclusive;

use loris_interface::{Device, Error, Result, VolumeId};

use crate::rig::BLOCK;
use crate::spy::Spy;

const B: u64 = BLOCK as u64;

/// The offsets of both copies of a block.
pub(crate) type Twins = [u64; 2];

pub(crate) struct Found {
    pub(crate) twins: Twins,
    /// `None` in the catalog.
    pub(crate) volume: Option<VolumeId>,
    pub(crate) level: u64,
    /// The files, or volumes, of the items below it.
    pub(crate) owners: RangeInclusive<u64>,
}

fn number(bytes: &[u8], at: usize, length: usize) -> u64 {
    bytes[at..at + length].iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn superblock(spy: &Spy) -> Vec<u8> {
    [0, 9 * B].map(|offset| spy.block(offset)).into_iter().max_by_key(|block| number(block, 88, 8)).unwrap()
}

/// The nodes of the catalog and of each volume that are still whole, children before their parent.
pub(crate) fn nodes(spy: &Spy) -> Vec<Found> {
    let mut found = Vec::new();
    walk(spy, &superblock(spy)[104..], None, &mut found);
    found
}

fn walk(spy: &Spy, pointer: &[u8], volume: Option<VolumeId>, found: &mut Vec<Found>) -> Vec<u64> {
    let twins = [0, 8].map(|at| number(pointer, at, 8) * B);
    let (node, mut at, mut owners) = (spy.block(twins[0]), 8, Vec::new());
    if !node.starts_with(b"NODE") {
        return owners;
    }
    let level = number(&node, 4, 2);
    for _ in 0..number(&node, 6, 2) {
        if level > 0 {
            owners.extend(walk(spy, &node[at + 16..], volume, found));
            at += 48;
            continue;
        }
        let (kind, owner, length) = (node[at + 7] >> 5, number(&node, at + 8, 8), number(&node, at + 16, 2));
        if kind == 3 && length == 32 {
            walk(spy, &node[at + 18..], Some(VolumeId(owner as u32)), found);
        }
        owners.push(owner);
        at += 18 + (length & 0x7fff) as usize;
    }
    found.push(Found {
        twins,
        volume,
        level,
        owners: *owners.first().unwrap_or(&1)..=*owners.last().unwrap_or(&0),
    });
    owners
}

/// The first node at `level` of a tree that has an item of `owner` below it.
pub(crate) fn node_of(spy: &Spy, volume: Option<VolumeId>, level: u64, owner: u64) -> Found {
    let fits = |node: &Found| node.volume == volume && node.level == level && node.owners.contains(&owner);
    nodes(spy).into_iter().find(fits).unwrap()
}

/// Both sides of each page of the bitmap and of the reference counts, leaves first.
pub(crate) fn table_pages(spy: &Spy) -> [Vec<[Twins; 2]>; 2] {
    let blocks = spy.size_bytes() / B;
    let mut edge = 18;
    [32768, 1024].map(|per_leaf| {
        let levels = std::iter::successors(Some(blocks.div_ceil(per_leaf)), |&count| {
            (count > 1).then(|| count.div_ceil(128))
        });
        let pages: u64 = levels.sum();
        let starts = [edge, blocks - edge - 2 * pages];
        edge += 2 * pages;
        (0..pages).map(|page| [0, pages].map(|side| starts.map(|start| (start + side + page) * B))).collect()
    })
}

pub(crate) fn destroy(spy: &Spy, twins: Twins) {
    twins.into_iter().for_each(|offset| spy.below.write(offset, &[0xdd; BLOCK]).unwrap());
}

pub(crate) fn is_damaged<T>(outcome: Result<T>) -> bool {
    matches!(outcome, Err(Error::Damaged { .. }))
}
