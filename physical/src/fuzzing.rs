//! Entry points for a fuzzer. Each takes any bytes and must return without a panic.
//!
//! Random bytes never match a checksum, so each also tries its input with the magic and the
//! checksum put right.

use std::sync::Arc;

use loris_interface::{
    BLOCK_BYTES, Device, DeviceId, DeviceKind, FileId, FileNumber, Files, Identity, LogChain, ManualClock,
    Module, PoolId, VolumeId,
};

use crate::checksum::checksum;
use crate::disk::Disk;
use crate::log::{HEADER_BYTES, Log};
use crate::module::Physical;
use crate::space::Roots;
use crate::superblock::Superblock;
use crate::tree::{Node, Pointer};
use crate::{BLOCK, DEVICE_BYTES_MIN, MemoryDevice, Options, probe};

const BLOCKS: u64 = DEVICE_BYTES_MIN / BLOCK_BYTES;
const IDENTITY: Identity = Identity { pool: PoolId(0), device: DeviceId(0), kind: DeviceKind::Ssd };

fn options() -> Options {
    Options::new(Arc::new(ManualClock::default()))
}

fn blank_device() -> Arc<MemoryDevice> {
    Arc::new(MemoryDevice::new("fuzzed", DEVICE_BYTES_MIN))
}

/// Writes as much of `bytes` as fits half the device.
fn plant(device: &MemoryDevice, block: u64, bytes: &[u8]) {
    let mut bytes = bytes[..bytes.len().min(DEVICE_BYTES_MIN as usize / 2)].to_vec();
    bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
    device.write(block * BLOCK_BYTES, &bytes).expect("it lies in the device");
}

/// Reads and changes a module whose contents may be anything. Errors are as good as answers.
fn exercise(module: &dyn Module) {
    _ = module.check(&mut drop);
    _ = module.scrub_step(&[]);
    for (file, _) in module.list(FileId::default(), 4).unwrap_or_default() {
        _ = module.read(file, 1, &mut [0; 3 * BLOCK]);
        _ = module.next_data(file, 0..u64::MAX);
        _ = module.attribute_keys(file, b"");
        _ = module.write(file, BLOCK_BYTES + 1, &[1; BLOCK]);
        _ = module.truncate(file, 1);
        _ = module.delete(file);
    }
    _ = module.clone_volume(VolumeId(0), VolumeId(1));
    _ = module.delete_volume(VolumeId(0));
    _ = module.step();
    _ = module.prepare().and_then(|_| module.commit(b""));
    module.release();
}

/// Probes and opens a device whose first superblock is `bytes`.
pub fn superblock(bytes: &[u8]) {
    let mut sealed = [&crate::superblock::MAGIC[..], &1u32.to_le_bytes(), &[0; 28], bytes].concat();
    crate::superblock::seal(&mut sealed);
    for bytes in [bytes, &sealed] {
        let device = blank_device();
        plant(&device, 0, bytes);
        if let Ok(closed) = probe(device, &options())
            && let Some(newest) = closed.checkpoints().first().cloned()
            && let Ok(module) = closed.open(&newest)
        {
            exercise(&*module);
        }
    }
}

/// Decodes `bytes` as a tree node, and uses it as the root of a volume and of a catalog.
pub fn node(bytes: &[u8]) {
    _ = Node::decode(bytes);
    let mut block = [b"NODE", bytes].concat();
    block.resize(BLOCK, 0);
    let Some(node) = Node::decode(&block) else { return };
    let mut again = Vec::new();
    node.encode(&mut again);
    assert_eq!(Node::decode(&again).map(|again| again.keys), Some(node.keys));

    let root = Pointer { twins: [400, 401], checksum: checksum(&block) };
    let key = crate::items::Key::volume(VolumeId(0)).0.to_le_bytes();
    let mut catalog = [&b"NODE\0\0\x01\0"[..], &key, &[Pointer::BYTES as u8, 0], &root.encode()].concat();
    catalog.resize(BLOCK, 0);
    for top in [root, Pointer { twins: [402, 403], checksum: checksum(&catalog) }] {
        let device = blank_device();
        plant(&device, 400, &[&block[..], &block, &catalog, &catalog].concat());
        let superblock = Superblock {
            version: crate::superblock::VERSION,
            identity: IDENTITY,
            blocks: BLOCKS,
            generation: Default::default(),
            catalog: top,
            space: Roots::default(),
            label: Vec::new(),
        };
        let module = Physical::open(Disk::new(device, BLOCKS, IDENTITY.kind), superblock, &options());
        _ = module.stat(FileId::new(VolumeId(0), FileNumber(0)));
        exercise(&module);
    }
}

/// Replays a log that holds `bytes`: as they are, and cut into records that have sound checksums.
pub fn log(bytes: &[u8]) {
    let mut sealed = Vec::new();
    for fields in bytes.chunks(HEADER_BYTES).take(64) {
        let mut record = [&b"LORISLOG"[..], &[0; 16], fields].concat();
        record.resize(BLOCK, 0);
        let length = &record[HEADER_BYTES - 4..HEADER_BYTES];
        let length = length.iter().rev().fold(0, |length, &byte| length << 8 | usize::from(byte));
        crate::log::seal(&mut record[..BLOCK.min(HEADER_BYTES.saturating_add(length))]);
        sealed.extend(record);
    }
    for bytes in [bytes, &sealed] {
        let device = blank_device();
        plant(&device, 0, bytes);
        let log = Log::new(Disk::new(device, BLOCKS, IDENTITY.kind), IDENTITY.device, 0..64);
        _ = log.replay(LogChain(0), &mut |_| Ok(()));
    }
}

#[cfg(test)]
mod tests {
    use loris_interface::conformance::Random;
    use loris_interface::{FileType, NewFile};

    use super::*;

    /// Each block that a small module wrote and that starts with `magic`, from `skip` on.
    fn samples(magic: &[u8], skip: usize) -> Vec<Vec<u8>> {
        let device = blank_device();
        let module = crate::format(device.clone(), IDENTITY, options().clock).unwrap();
        module.create_volume(VolumeId(0)).unwrap();
        for number in 0..12 {
            let file = FileId::new(VolumeId(0), FileNumber(number));
            module.create(file, &NewFile::new(FileType::Data).named(file, b"name")).unwrap();
            module.write(file, 0, &vec![7; if number % 2 == 0 { 600 } else { 9000 }]).unwrap();
            module.log_append(LogChain(0), b"").unwrap();
        }
        module.sync(FileId::default()).unwrap();
        let mut bytes = vec![0; DEVICE_BYTES_MIN as usize];
        device.read(0, &mut bytes).unwrap();
        bytes
            .chunks(BLOCK)
            .filter(|block| block.starts_with(magic))
            .map(|block| block[skip..].to_vec())
            .collect()
    }

    #[test]
    fn mutations_of_real_blocks_cause_no_panic() {
        let mut random = Random::new(1);
        let targets =
            [(superblock as fn(&[u8]), &b"LORISDEV"[..], 40), (node, b"NODE", 4), (log, b"LORISLOG", 24)];
        for (target, magic, skip) in targets {
            for sample in samples(magic, skip).iter().cycle().take(1500) {
                let mut bytes = sample.clone();
                let used = bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0) as u64 + 1;
                for _ in 0..=random.below(3) {
                    bytes[random.below(used) as usize] =
                        [0, 1, 0xff, random.below(256) as u8][random.below(4) as usize];
                }
                target(&bytes);
            }
        }
    }
}
