//! The pool that a simulation starts with, and how it is opened.

use std::sync::Arc;

use loris_interface::{Device, DeviceKind, ManualClock};
use loris_logical::Redundancy;
use loris_logical::plugin::Registry;
use loris_stack::{NewDevice, Options, Stack, StackError};

use crate::{Image, Rack, SimulatedDevice};

/// Puts something between the stack and each device, such as a fault of the stack's own.
pub type Wrapper = fn(Arc<SimulatedDevice>) -> Arc<dyn Device>;

/// A pool to simulate.
#[derive(Clone)]
#[non_exhaustive]
pub struct Setup {
    /// Each device's tier and size, fastest first. Tiers whose names start with `hdd` have HDDs.
    /// Devices are named after their tier: `ssd0`, `hdd0`, `hdd1`.
    pub devices: Vec<(&'static str, u64)>,
    /// The pool's policy.
    pub policy: String,
    /// The pool's redundancy.
    pub redundancy: Redundancy,
    /// How it is opened. Each mount gets a seed of its own, which follows from this one.
    pub options: Options,
    /// What stands between the stack and the devices.
    pub wrapper: Wrapper,
}

impl Setup {
    /// The size of the smallest device.
    pub const SMALL_BYTES: u64 = 8 << 20;

    /// A small SSD and an HDD four times its size, on a clock that moves only when told to.
    pub fn new(registry: &Registry, policy: &str, seed: u64) -> Self {
        let mut options = Options::new(Arc::new(ManualClock::default()), registry.clone());
        options.seed = seed;
        options.cache_bytes = 4 << 20;
        options.statistics_bytes_max = 1 << 20;
        options.index_cache_bytes = 1 << 20;
        options.node_cache_bytes = 1 << 20;
        Self {
            devices: vec![("ssd", Self::SMALL_BYTES), ("hdd", 4 * Self::SMALL_BYTES)],
            policy: policy.to_owned(),
            redundancy: Redundancy::Single,
            options,
            wrapper: |device| device,
        }
    }

    /// Formats the pool on a new rack.
    pub fn format(&self) -> Result<(Rack, Stack), StackError> {
        let rack = Rack::new(self.options.seed);
        let devices = self.devices.iter().map(|(tier, size_bytes)| self.new_device(&rack, tier, *size_bytes));
        let stack = Stack::format(devices.collect(), &self.policy, self.redundancy, &self.options)?;
        Ok((rack, stack))
    }

    /// Inserts a blank device with the next free name of `tier`.
    pub(crate) fn new_device(&self, rack: &Rack, tier: &str, size_bytes: u64) -> NewDevice {
        let name = (0..).map(|index| format!("{tier}{index}")).find(|name| rack.device(name).is_none());
        let device = rack.insert(&name.unwrap_or_default(), Image::blank(size_bytes));
        let kind = if tier.starts_with("hdd") { DeviceKind::Hdd } else { DeviceKind::Ssd };
        NewDevice::new((self.wrapper)(device), tier, kind)
    }
}
