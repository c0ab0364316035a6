//! What the stack adds to its layers. The simulator tests them together.

#![allow(clippy::unwrap_used, reason = "a test's helpers may fail as a test does")]

mod opening;
mod trees;

use std::sync::Arc;

use loris_interface::{Device, DeviceKind, ManualClock};
use loris_logical::Redundancy;
use loris_naming::{Caller, Inode};
use loris_physical::MemoryDevice;
use loris_stack::{NewDevice, Options, Stack};

fn options() -> Options {
    Options::new(Arc::new(ManualClock::default()), loris_plugins::registry())
}

fn blank(name: &str) -> Arc<dyn Device> {
    Arc::new(MemoryDevice::new(name, 32 << 20))
}

fn members(devices: &[Arc<dyn Device>]) -> Vec<NewDevice> {
    let tiers = [("ssd", DeviceKind::Ssd), ("hdd", DeviceKind::Hdd)];
    devices
        .iter()
        .zip(tiers)
        .map(|(device, (tier, kind))| NewDevice::new(device.clone(), tier, kind))
        .collect()
}

/// A pool of the devices `fast` and `slow`, which keeps its data on the latter.
fn pool(options: &Options) -> (Vec<Arc<dyn Device>>, Stack) {
    let devices = vec![blank("fast"), blank("slow")];
    let stack = Stack::format(members(&devices), "hdd-only", Redundancy::Single, options).unwrap();
    (devices, stack)
}

fn add_file(stack: &Stack, parent: Inode, name: &str, bytes: usize) -> Inode {
    let file = stack.naming().create(parent, name.as_bytes(), 0o644, &Caller::ROOT).unwrap().inode;
    stack.naming().write(file, 0, &vec![7; bytes]).unwrap();
    file
}
