//! A pool on devices in memory, with policies that place and never move.

use std::sync::Arc;

use loris_interface::{
    Device, DeviceId, DeviceKind, FileId, FileType, Files, Identity, ManualClock, Module, NewFile, PoolId,
    Progress, Store, Urgency, VolumeId,
};
use loris_logical::plugin::{Destination, Plugin, Policy, PoolView, Registry, Tier, TierSet, Write};
use loris_logical::{Pool, PoolError, PoolOptions};

use crate::disk::Disk;

pub(crate) const MIB: usize = 1 << 20;

struct Slow;
impl Policy for Slow {}

struct Both;
impl Policy for Both {
    fn place(&mut self, _: &Write, pool: &PoolView) -> Destination {
        Destination::on(TierSet::from(Tier::FASTEST).with(pool.slowest()))
    }
}

struct Fast;
impl Policy for Fast {
    fn place(&mut self, _: &Write, _: &PoolView) -> Destination {
        Destination::on(Tier::FASTEST)
    }
}

pub(crate) struct Rig {
    pub(crate) pool: Pool,
    pub(crate) devices: Vec<Arc<Disk>>,
    pub(crate) clock: Arc<ManualClock>,
}

fn options(clock: &Arc<ManualClock>) -> PoolOptions {
    let mut registry = Registry::default();
    registry.add_policy(Plugin::policy("slow", "New data on the slowest tier", |_| Ok(Slow)));
    registry.add_policy(Plugin::policy("fast", "All writes on the fastest tier", |_| Ok(Fast)));
    registry.add_policy(Plugin::policy("both", "All writes on both tiers", |_| Ok(Both)));
    PoolOptions::new(clock.clone(), registry)
}

fn new_module(
    devices: &mut Vec<Arc<Disk>>,
    mebibytes: u64,
    kind: DeviceKind,
    clock: &Arc<ManualClock>,
) -> Arc<dyn Module> {
    let device = Arc::new(Disk::new(format!("disk{}", devices.len()), mebibytes << 20));
    let identity = Identity { pool: PoolId(7), device: DeviceId(devices.len() as u64), kind };
    devices.push(device.clone());
    loris_physical::format(device, identity, clock.clone()).unwrap()
}

/// Bytes that differ from block to block and from seed to seed.
pub(crate) fn bytes(seed: u64, length: usize) -> Vec<u8> {
    (0..length as u64)
        .map(|at| ((at + (seed << 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 56) as u8)
        .collect()
}

impl Rig {
    /// Tiers `t0`, `t1`, ... with devices of these sizes in mebibytes. Device ids count from 0.
    pub(crate) fn format(tiers: &[&[u64]], policy: &str, redundancy: &str) -> Self {
        let (clock, mut devices) = (Arc::default(), Vec::new());
        let tiers = tiers.iter().enumerate().map(|(rank, sizes)| {
            let kind = if rank + 1 == tiers.len() { DeviceKind::Hdd } else { DeviceKind::Ssd };
            (
                format!("t{rank}"),
                sizes.iter().map(|&size| new_module(&mut devices, size, kind, &clock)).collect(),
            )
        });
        let pool =
            Pool::format(tiers.collect(), policy, redundancy.parse().unwrap(), options(&clock)).unwrap();
        Self { pool, devices, clock }
    }

    pub(crate) fn spare(&mut self, mebibytes: u64) -> Arc<dyn Module> {
        new_module(&mut self.devices, mebibytes, DeviceKind::Hdd, &self.clock)
    }

    /// Opens the devices again as after a crash, leaving some out.
    pub(crate) fn open_without(&mut self, absent: &[usize], degraded: bool) -> Result<(), PoolError> {
        let probe = |device: &Arc<Disk>| {
            loris_physical::probe(device.clone(), &loris_physical::Options::new(self.clock.clone())).unwrap()
        };
        let present = self.devices.iter().enumerate().filter(|(index, _)| !absent.contains(index));
        let mut options = options(&self.clock);
        options.degraded = degraded;
        self.pool = Pool::open(present.rev().map(|(_, device)| probe(device)).collect(), options)?;
        Ok(())
    }

    pub(crate) fn checkpoint(&self) {
        self.pool.cut().unwrap();
        self.pool.commit().unwrap();
    }

    pub(crate) fn close(&self) {
        self.pool.close().unwrap();
        self.checkpoint();
    }

    pub(crate) fn settle(&self) {
        for _ in 0..100_000 {
            let worked = [self.pool.step_mover(), self.pool.step_upkeep()].contains(&Progress::Worked);
            match self.pool.urgency() {
                Urgency::Clean if !worked => return,
                Urgency::Clean | Urgency::Changed if worked => {}
                _ => self.checkpoint(),
            }
        }
        panic!("the pool does not go quiet");
    }

    pub(crate) fn create(&self, file_type: FileType, parent: Option<FileId>, name: &str) -> FileId {
        let file = self.pool.next_file(VolumeId::FIRST).unwrap();
        let new = NewFile::new(file_type);
        self.pool
            .create(file, &parent.map_or(new.clone(), |parent| new.named(parent, name.as_bytes())))
            .unwrap();
        file
    }

    pub(crate) fn put(&self, data: &[u8]) -> FileId {
        let file = self.create(FileType::Data, None, "");
        self.pool.write(file, 0, data).unwrap();
        file
    }

    pub(crate) fn get(&self, file: FileId) -> loris_interface::Result<Vec<u8>> {
        let mut data = vec![0; self.pool.stat(file)?.size as usize];
        self.pool.read(file, 0, &mut data).map(|_| data)
    }

    pub(crate) fn holds(&self, file: FileId, data: &[u8]) -> bool {
        self.get(file).is_ok_and(|found| found == data)
    }

    pub(crate) fn move_to(&self, file: FileId, tier: u8) {
        let mut next = Some(0);
        while let Some(offset) = next {
            next = self
                .pool
                .move_step(file, offset, Some(Tier(tier)))
                .unwrap_or_else(|error| panic!("{error}: {:?}", self.pool.status().devices))
                .next;
        }
    }

    pub(crate) fn bytes_by_tier(&self, file: FileId) -> Vec<usize> {
        self.pool.locate(file).unwrap().bytes.values().map(|&bytes| bytes as usize).collect()
    }

    pub(crate) fn used_mebibytes(&self) -> Vec<u64> {
        self.pool.status().devices.iter().map(|device| device.used_bytes >> 20).collect()
    }

    /// Flips a bit in every block of a device that starts as `block` does. Returns how many.
    pub(crate) fn corrupt(&self, device: usize, block: &[u8]) -> usize {
        let (device, mut found) = (&self.devices[device], [0; 4096]);
        let mut flip = |offset: &u64| {
            device.read(*offset, &mut found).unwrap();
            found[..64] == block[..64] && {
                found[100] ^= 1;
                device.write(*offset, &found).is_ok()
            }
        };
        (0..device.size_bytes()).step_by(4096).filter(&mut flip).count()
    }

    pub(crate) fn problems(&self) -> Vec<String> {
        self.checkpoint();
        let mut problems = Vec::new();
        self.pool.check(&mut |problem| problems.push(problem.message)).unwrap();
        problems
    }

    #[track_caller]
    pub(crate) fn assert_sound(&self) {
        assert_eq!(self.problems(), [""; 0]);
    }
}
