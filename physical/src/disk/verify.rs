//! Reads that are held against checksums, and repairs from twins.

use std::sync::atomic::Ordering::Relaxed;
use std::{io, iter};

use loris_interface::{Error, Result};
use smallvec::SmallVec;

use super::{Disk, Stream};
use crate::BLOCK;
use crate::checksum::{Checksum, block_checksums, checksum};
use crate::layout::{SLOT_BLOCKS, slot_blocks};
use crate::superblock::{Slot, claimed_bytes};

/// How often both twins must fail before a block counts as lost.
const ATTEMPTS: usize = 3;
/// How many reads in a row must then be flawless, each time. If reads fail at random, at whatever
/// rate, a sound block passes for lost less than once in a billion times.
const WITNESS_READS: usize = 32;

/// Where a run of blocks starts, and where its twin does if it has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Places {
    pub(crate) first: u64,
    pub(crate) twin: Option<u64>,
}

impl Places {
    pub(crate) fn twins([first, twin]: [u64; 2]) -> Self {
        Self { first, twin: Some(twin) }
    }

    /// The same run, `blocks` further on.
    pub(crate) fn skip(self, blocks: u64) -> Self {
        Self { first: self.first + blocks, twin: self.twin.map(|twin| twin + blocks) }
    }

    pub(crate) fn each(self) -> impl Iterator<Item = u64> {
        iter::once(self.first).chain(self.twin)
    }
}

/// What a reader knows of the blocks that it asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sight {
    /// They may have been freed and reused meanwhile, so a mismatch proves nothing: it is neither
    /// counted nor repaired, and the reader must look again.
    Hopeful,
    /// A lock keeps them in use.
    Certain,
}

/// What an audit does about a bad twin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Remedy {
    Report,
    Repair,
}

/// A block of which at least one copy is bad.
pub(crate) struct Flaw {
    /// Its position in the run.
    pub(crate) index: usize,
    /// No copy is good.
    pub(crate) lost: bool,
    pub(crate) error: Error,
}

impl Disk {
    /// Writes newly allocated blocks, and their twins.
    pub(crate) fn write_places(&self, places: Places, data: &[u8]) -> Result<()> {
        let Some(twin) = places.twin else { return self.write(Stream::Data, places.first, data) };
        self.write(Stream::FirstTwin, places.first, data)?;
        self.write(Stream::SecondTwin, twin, data)
    }

    /// Fills `buffer` with the blocks that have `checksums`, turning to twins only where it must.
    pub(crate) fn read_verified(
        &self,
        what: &'static str,
        places: Places,
        checksums: &[Checksum],
        buffer: &mut [u8],
        sight: Sight,
    ) -> Result<()> {
        for (index, error) in self.read_copy(what, places.first, checksums, buffer, sight)? {
            let places = places.skip(index as u64);
            let Some(twin) = places.twin else { return Err(error) };
            let block = &mut buffer[index * BLOCK..][..BLOCK];
            if !self.read_copy(what, twin, &checksums[index..=index], block, sight)?.is_empty() {
                return Err(error);
            }
            self.repair(places.first, block);
        }
        Ok(())
    }

    /// The same for blocks that are given up if they cannot be read. It fails with `Damaged` only if
    /// they fail again and again while the rest of the device reads well, and otherwise with `Io`.
    pub(crate) fn read_insistently(
        &self,
        what: &'static str,
        places: Places,
        checksums: &[Checksum],
        buffer: &mut [u8],
    ) -> Result<()> {
        let (mut verdict, mut is_steady) = (self.damaged(what, places.first), true);
        for _ in 0..ATTEMPTS {
            match self.read_verified(what, places, checksums, buffer, Sight::Certain) {
                Ok(()) => return Ok(()),
                Err(error @ Error::Damaged { .. }) => verdict = error,
                Err(_) => {}
            }
            is_steady = is_steady && self.reads_steadily();
        }
        if is_steady {
            return Err(verdict);
        }
        Err(self.io_error("a read", places.first, io::Error::other("the device's reads are unreliable")))
    }

    /// Whether a superblock arrives intact time after time. Only a checksum can tell: a bad cable
    /// may garble every read and fail none.
    pub(crate) fn reads_steadily(&self) -> bool {
        let mut places = [0, 1].into_iter().flat_map(|slot| slot_blocks(self.blocks, slot));
        places.find_map(|first| Some((first, self.read_superblock(first)?))).is_some_and(|(first, bytes)| {
            let mut again = vec![0; bytes.len()];
            (0..WITNESS_READS).all(|_| self.read(first, &mut again).is_ok() && again == bytes)
        })
    }

    /// The blocks of the superblock at `first`, if it is sound.
    fn read_superblock(&self, first: u64) -> Option<Vec<u8>> {
        let mut bytes = vec![0; BLOCK];
        self.read(first, &mut bytes).ok()?;
        let blocks = claimed_bytes(&bytes)?.div_ceil(BLOCK).min(SLOT_BLOCKS as usize);
        if blocks > 1 {
            bytes.resize(blocks * BLOCK, 0);
            self.read(first, &mut bytes).ok()?;
        }
        matches!(Slot::decode(&bytes), Slot::Sound(_)).then_some(bytes)
    }

    /// Reads a block at one end of the device, or else at the other.
    pub(crate) fn probe(&self) -> Result<()> {
        let ([front, back], mut block) = (slot_blocks(self.blocks, 0), [0; BLOCK]);
        self.read(front, &mut block).or_else(|_| self.read(back, &mut block))
    }

    /// Reads every copy, and leaves a good one in `buffer` wherever there is one. A flaw that is
    /// repaired is not returned.
    pub(crate) fn audit(
        &self,
        what: &'static str,
        places: Places,
        checksums: &[Checksum],
        buffer: &mut [u8],
        (sight, remedy): (Sight, Remedy),
    ) -> Result<Vec<Flaw>> {
        let bad_firsts = self.read_copy(what, places.first, checksums, buffer, sight)?;
        let Some(twin) = places.twin else {
            return Ok(bad_firsts
                .into_iter()
                .map(|(index, error)| Flaw { index, lost: true, error })
                .collect());
        };
        let mut twins = vec![0; buffer.len()];
        let bad_twins = self.read_copy(what, twin, checksums, &mut twins, sight)?;
        let mut flaws = Vec::new();
        for index in 0..checksums.len() {
            let find =
                |bad: &[(usize, Error)]| bad.iter().find(|bad| bad.0 == index).map(|bad| bad.1.clone());
            let block = &mut buffer[index * BLOCK..][..BLOCK];
            let (bad_start, error) = match (find(&bad_firsts), find(&bad_twins)) {
                (None, None) => continue,
                (Some(error), Some(_)) => {
                    flaws.push(Flaw { index, lost: true, error });
                    continue;
                }
                (Some(error), None) => {
                    block.copy_from_slice(&twins[index * BLOCK..][..BLOCK]);
                    (places.first, error)
                }
                (None, Some(error)) => (twin, error),
            };
            if remedy == Remedy::Report || !self.repair(bad_start + index as u64, block) {
                flaws.push(Flaw { index, lost: false, error });
            }
        }
        Ok(flaws)
    }

    /// Rewrites a bad copy with the bytes that it should hold, which harms no checkpoint.
    pub(crate) fn repair(&self, block: u64, data: &[u8]) -> bool {
        let repaired = block < self.blocks && self.write_in_place(block, data).is_ok();
        if repaired {
            tracing::warn!(device = &*self.name, block, "rewrote a damaged block from a good copy");
            self.repaired_blocks.fetch_add(1, Relaxed);
        }
        repaired
    }

    /// The same for every copy.
    pub(crate) fn repair_all(&self, places: Places, data: &[u8]) -> bool {
        places.each().all(|block| self.repair(block, data))
    }

    /// Reads one copy and returns its bad blocks. A hopeful read fails at the first instead.
    fn read_copy(
        &self,
        what: &'static str,
        first: u64,
        checksums: &[Checksum],
        buffer: &mut [u8],
        sight: Sight,
    ) -> Result<Vec<(usize, Error)>> {
        let mismatch = |index: usize| {
            self.checksum_errors.fetch_add(u64::from(sight == Sight::Certain), Relaxed);
            (index, self.damaged(what, first + index as u64))
        };
        let bad = match self.read(first, buffer) {
            Ok(()) => {
                let mut wrong = SmallVec::<[usize; 2]>::new();
                block_checksums(buffer, |index, sum| {
                    wrong.extend((sum != checksums[index]).then_some(index))
                });
                wrong.into_iter().map(mismatch).collect()
            }
            Err(error) if sight == Sight::Hopeful || checksums.len() == 1 => vec![(0, error)],
            // One bad sector fails the whole request, and must not take its neighbours with it.
            Err(_) => (buffer.chunks_mut(BLOCK).enumerate())
                .filter_map(|(index, block)| match self.read(first + index as u64, block) {
                    Ok(()) => (checksum(block) != checksums[index]).then(|| mismatch(index)),
                    Err(error) => Some((index, error)),
                })
                .collect(),
        };
        match bad.first() {
            Some((_, error)) if sight == Sight::Hopeful => Err(error.clone()),
            _ => Ok(bad),
        }
    }
}
