//! Formatting, recognising and opening a device.

use std::cmp::Reverse;
use std::io;
use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, Clock, ClosedModule, Device, Error, Identity, Module, Result, Saved};

use crate::disk::Disk;
use crate::layout::{BLOCKS_MAX, DEVICE_BYTES_MIN, END_BLOCKS, SLOT_BLOCKS, slot_blocks};
use crate::module::Physical;
use crate::superblock::{Slot, Superblock, claimed_bytes};
use crate::{BLOCK, OpenError};

/// Covers the places where file systems, RAID and partition tables keep their signatures.
const SIGNATURE_BYTES: u64 = 512 << 10;

/// How to run a module.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// Tells when the device is idle, and is rung when there is background work.
    pub clock: Arc<dyn Clock>,
    /// The memory for tree nodes that have not changed.
    pub node_cache_bytes: u64,
}

impl Options {
    /// The defaults: 32 MiB of nodes, which map about 7 GiB of large files.
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self { clock, node_cache_bytes: 32 << 20 }
    }
}

/// Makes `device` an empty module without volumes, whatever it held, and opens it.
pub fn format(
    device: Arc<dyn Device>,
    identity: Identity,
    clock: Arc<dyn Clock>,
) -> Result<Arc<dyn Module>, OpenError> {
    let (name, size_bytes) = (device.name().to_owned(), device.size_bytes());
    if size_bytes < DEVICE_BYTES_MIN {
        return Err(OpenError::TooSmall { device: name, size_bytes, needed_bytes: DEVICE_BYTES_MIN });
    }
    if size_bytes / BLOCK_BYTES > BLOCKS_MAX {
        return Err(OpenError::TooLarge { device: name, limit_bytes: BLOCKS_MAX * BLOCK_BYTES });
    }
    wipe(&*device)?;
    let disk = Disk::new(device, size_bytes / BLOCK_BYTES, identity.kind);
    Ok(Arc::new(Physical::format(disk, identity, &Options::new(clock))?))
}

/// Erases the superblocks, and any other signature near either end of the device.
pub fn wipe(device: &dyn Device) -> Result<(), OpenError> {
    let size_bytes = device.size_bytes() / BLOCK_BYTES * BLOCK_BYTES;
    let zeros = vec![0; SIGNATURE_BYTES.min(size_bytes) as usize];
    let erase = || {
        device.write(0, &zeros)?;
        device.write(size_bytes - zeros.len() as u64, &zeros)?;
        device.flush()
    };
    erase().map_err(|error| OpenError::io(device.name(), error))
}

/// Reads the superblocks of `device`, and writes nothing. It refuses a member that has since been
/// used for something else.
pub fn probe(device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn ClosedModule>, OpenError> {
    let (name, size_bytes) = (device.name().to_owned(), device.size_bytes());
    let present = size_bytes / BLOCK_BYTES;
    if present < 2 * END_BLOCKS {
        return Err(OpenError::NotFormatted { device: name });
    }
    let mut read_error = None;
    let mut read_end = |blocks: u64, end: usize| {
        [0, 1].map(|slot| {
            let block = slot_blocks(blocks, slot)[end];
            let found = read_slot(&*device, block).map_err(|error| read_error = Some(error));
            (block, found.unwrap_or(Slot::Damaged))
        })
    };
    let mut slots = read_end(present, 0).to_vec();
    // A device that has grown has its far copies where its end used to be.
    let blocks = sound(&slots).next().map_or(present, |superblock| superblock.blocks.min(present));
    slots.extend(read_end(blocks, 1));

    let mut found: Vec<Superblock> = sound(&slots).cloned().collect();
    for (_, slot) in &slots {
        if let Slot::Newer { version, features, verified } = *slot
            && (verified || found.is_empty())
        {
            return Err(OpenError::NewerFormat { device: name, version, features });
        }
    }
    let Some(&Superblock { identity, blocks, .. }) = found.first() else {
        return Err(match read_error {
            Some(error) => OpenError::io(&name, error),
            None if slots.iter().any(|(_, slot)| *slot != Slot::Foreign) => {
                OpenError::Damaged { device: name }
            }
            None => OpenError::NotFormatted { device: name },
        });
    };
    if let Some(contents) = crate::foreign::on_member(&*device) {
        return Err(OpenError::Foreign { device: name, contents });
    }
    if blocks > present {
        return Err(OpenError::Shrunk { device: name, size_bytes, formatted_bytes: blocks * BLOCK_BYTES });
    }
    found.retain(|superblock| (superblock.identity, superblock.blocks) == (identity, blocks));
    found.sort_by_key(|superblock| Reverse(superblock.generation));
    let mut checkpoints: Vec<Saved> = found.iter().map(saved).collect();
    checkpoints.dedup();
    Ok(Box::new(Closed { device, options: options.clone(), identity, slots, found, checkpoints }))
}

fn saved(superblock: &Superblock) -> Saved {
    Saved { generation: superblock.generation, label: superblock.label.clone() }
}

/// The superblocks that lie where they say they do: a misdirected one proves nothing.
fn sound(slots: &[(u64, Slot)]) -> impl Iterator<Item = &Superblock> {
    slots.iter().filter_map(|(block, slot)| match slot {
        Slot::Sound(superblock) if superblock.places().contains(block) => Some(&**superblock),
        _ => None,
    })
}

fn read_slot(device: &dyn Device, block: u64) -> io::Result<Slot> {
    let mut bytes = vec![0; BLOCK];
    device.read(block * BLOCK_BYTES, &mut bytes)?;
    let blocks = claimed_bytes(&bytes).unwrap_or(0).div_ceil(BLOCK);
    if (2..=SLOT_BLOCKS as usize).contains(&blocks) {
        bytes.resize(blocks * BLOCK, 0);
        device.read((block + 1) * BLOCK_BYTES, &mut bytes[BLOCK..])?;
    }
    Ok(Slot::decode(&bytes))
}

struct Closed {
    device: Arc<dyn Device>,
    options: Options,
    identity: Identity,
    /// All four, each with its first block.
    slots: Vec<(u64, Slot)>,
    found: Vec<Superblock>,
    checkpoints: Vec<Saved>,
}

impl ClosedModule for Closed {
    fn name(&self) -> &str {
        self.device.name()
    }

    fn identity(&self) -> Identity {
        self.identity
    }

    fn checkpoints(&self) -> &[Saved] {
        &self.checkpoints
    }

    fn open(self: Box<Self>, checkpoint: &Saved) -> Result<Arc<dyn Module>> {
        let chosen = self.found.iter().find(|superblock| saved(superblock) == *checkpoint);
        let chosen = chosen.ok_or(Error::Invalid("the device has no such checkpoint"))?;
        let disk = Disk::new(Arc::clone(&self.device), chosen.blocks, self.identity.kind);
        // After a killed process, what was just read may be in the device's cache and nowhere else.
        disk.flush()?;
        let mut rewritten = false;
        for (block, slot) in &self.slots {
            let replacement = match slot {
                Slot::Sound(found) if **found == *chosen => continue,
                _ if chosen.places().contains(block) => chosen.encode(),
                Slot::Sound(found) if found.generation < chosen.generation => continue,
                Slot::Foreign => continue,
                _ => vec![0; BLOCK],
            };
            disk.write_in_place(*block, &replacement)?;
            rewritten = true;
        }
        if rewritten {
            tracing::info!(device = self.name(), "rewrote superblocks that were behind, ahead or damaged");
            disk.flush()?;
        }
        Ok(Arc::new(Physical::open(disk, chosen.clone(), &self.options)))
    }
}
