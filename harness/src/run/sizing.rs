//! Finds the device that gives policies a wanted amount of room.
//!
//! The format's overhead belongs to the layers, so it is measured here and not worked out.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use loris_interface::{BLOCK_BYTES, DeviceKind, ManualClock};
use loris_logical::Redundancy;
use loris_logical::plugin::{Destination, Plugin, Policy, PoolView, Registry, Tier, Write};
use loris_naming::{Caller, Inode};
use loris_stack::{NewDevice, Options, Stack};

use crate::model::ModelledDevice;
use crate::{Error, Result};

const DEVICE_BYTES_MIN: u64 = 32 << 20;
const GRAIN_BYTES: u64 = 64 << 10;
const ROUNDS_MAX: usize = 16;

/// An SSD with a given amount of room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SsdFit {
    pub(crate) device_bytes: u64,
    /// The device has this much too much, as the smallest may. A pinned file takes it up.
    pub(crate) ballast_bytes: u64,
}

/// Notes the room that it is shown.
struct Probe(Arc<AtomicU64>);

impl Policy for Probe {
    fn place(&mut self, _write: &Write, pool: &PoolView) -> Destination {
        self.0.store(pool.tier(Tier::FASTEST).room_bytes(), Relaxed);
        Destination::on(pool.slowest())
    }
}

fn room_of(device_bytes: u64) -> Result<u64, Box<dyn std::error::Error + Send + Sync>> {
    let room = Arc::new(AtomicU64::new(0));
    let (mut registry, noted) = (Registry::default(), room.clone());
    registry.add_policy(Plugin::policy("probe", "Measures an empty SSD", move |_| Ok(Probe(noted.clone()))));
    let devices = [("ssd", DeviceKind::Ssd), ("hdd", DeviceKind::Hdd)].map(|(tier, kind)| {
        NewDevice::new(Arc::new(ModelledDevice::instant(tier, device_bytes)), tier, kind)
    });
    let options = Options::new(Arc::new(ManualClock::default()), registry);
    let stack = Stack::format(devices.into(), "probe", Redundancy::Single, &options)?;
    let file = stack.naming().create(Inode::ROOT, b"probe", 0o400, &Caller::ROOT)?.inode;
    stack.naming().write(file, 0, super::pattern(GRAIN_BYTES as usize))?;
    stack.naming().sync_all()?;
    Ok(room.load(Relaxed))
}

impl SsdFit {
    /// The SSD on which a policy finds `room_bytes` of room in a new pool.
    pub(crate) fn with_room(room_bytes: u64) -> Result<Self> {
        let mut device_bytes = room_bytes.next_multiple_of(GRAIN_BYTES).max(DEVICE_BYTES_MIN);
        for _ in 0..ROUNDS_MAX {
            let found = room_of(device_bytes).map_err(Error::Other)?;
            if let Some(excess) = found.checked_sub(room_bytes) {
                return Ok(Self { device_bytes, ballast_bytes: excess / BLOCK_BYTES * BLOCK_BYTES });
            }
            device_bytes += (room_bytes - found).next_multiple_of(GRAIN_BYTES);
        }
        Err(Error::Invalid(format!("no SSD could be formatted with {room_bytes} bytes of room")))
    }
}
