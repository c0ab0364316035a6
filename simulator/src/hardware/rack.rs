//! Devices on one power supply.

use std::sync::Arc;

use loris_interface::DeviceStats;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::device::{Fault, SimulatedDevice};
use super::disk::Disk;
use super::image::Image;

/// When a [`Rack`] records what a power cut would leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cuts {
    /// Never.
    None,
    /// After every write, discard and flush.
    Everywhere,
    /// After one in so many of them, drawn from the seed.
    OneIn(u32),
}

/// Every device of a rack at one instant, with the writes that were not yet durable.
#[derive(Clone)]
pub struct Cut {
    disks: Vec<(String, Disk)>,
    request: u64,
}

impl Cut {
    /// How many writes, discards and flushes the rack had taken.
    pub fn request(&self) -> u64 {
        self.request
    }

    /// The rack when power is back. Each device by itself has lost, reordered or torn some of what
    /// it had not flushed, as `seed` decides. Faults are not carried over.
    pub fn restore(&self, seed: u64) -> Rack {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        self.rack_of(seed, |disk| disk.after_power_loss(&mut random))
    }

    /// The same where nothing survives that was not flushed.
    pub fn restore_flushed(&self, seed: u64) -> Rack {
        self.rack_of(seed, |disk| disk.durable.clone())
    }

    /// The same where `device` has acknowledged its last flush, and forgotten it.
    pub fn restore_forgetful(&self, seed: u64, device: &str) -> Rack {
        let rack = Rack::new(seed);
        for (name, disk) in &self.disks {
            rack.insert(name, if name == device { &disk.earlier } else { &disk.durable }.clone());
        }
        rack
    }

    /// The rack after the death of its process alone: all is visible, and as volatile as it was.
    pub fn restore_powered(&self, seed: u64) -> Rack {
        let rack = Rack::new(seed);
        rack.0.lock().bays = self.disks.iter().map(|(name, disk)| Bay::new(name, disk.clone())).collect();
        rack
    }

    fn rack_of(&self, seed: u64, mut survivor: impl FnMut(&Disk) -> Image) -> Rack {
        let rack = Rack::new(seed);
        for (name, disk) in &self.disks {
            rack.insert(name, survivor(disk));
        }
        rack
    }
}

pub(super) struct Bay {
    pub(super) name: String,
    pub(super) disk: Disk,
    pub(super) faults: Vec<Fault>,
    pub(super) stats: DeviceStats,
}

impl Bay {
    fn new(name: &str, disk: Disk) -> Self {
        Self { name: name.to_owned(), disk, faults: Vec::new(), stats: DeviceStats::default() }
    }
}

pub(super) struct RackState {
    pub(super) bays: Vec<Bay>,
    /// For faults. Cuts draw from their own, so that making them changes nothing else.
    pub(super) random: ChaCha8Rng,
    cut_random: ChaCha8Rng,
    requests: u64,
    when: Cuts,
    cuts: Vec<Cut>,
}

impl RackState {
    fn cut(&self) -> Cut {
        let disks = self.bays.iter().map(|bay| (bay.name.clone(), bay.disk.clone())).collect();
        Cut { disks, request: self.requests }
    }

    pub(super) fn count_request(&mut self) {
        self.requests += 1;
        let due = match self.when {
            Cuts::None => false,
            Cuts::Everywhere => true,
            Cuts::OneIn(requests) => self.cut_random.random_ratio(1, requests.max(1)),
        };
        if due {
            self.cuts.push(self.cut());
        }
    }
}

/// Simulated devices that lose power together. Clones are handles to the same rack.
///
/// A cut is a snapshot: the rack goes on, so that one run can be cut in thousands of places.
#[derive(Clone)]
pub struct Rack(pub(super) Arc<Mutex<RackState>>);

impl Rack {
    /// An empty rack whose faults and cuts follow from `seed`.
    pub fn new(seed: u64) -> Self {
        let [random, cut_random] = [seed, !seed].map(ChaCha8Rng::seed_from_u64);
        let state = RackState {
            bays: Vec::new(),
            random,
            cut_random,
            requests: 0,
            when: Cuts::None,
            cuts: Vec::new(),
        };
        Self(Arc::new(Mutex::new(state)))
    }

    /// Adds a device that holds `image`.
    pub fn insert(&self, name: &str, image: Image) -> Arc<SimulatedDevice> {
        let mut state = self.0.lock();
        let device = SimulatedDevice::new(self.clone(), state.bays.len(), name, image.size_bytes());
        state.bays.push(Bay::new(name, Disk::new(image)));
        device
    }

    /// Its devices, in the order of their insertion.
    pub fn devices(&self) -> Vec<Arc<SimulatedDevice>> {
        let state = self.0.lock();
        let handle = |(index, bay): (usize, &Bay)| {
            SimulatedDevice::new(self.clone(), index, &bay.name, bay.disk.visible.size_bytes())
        };
        state.bays.iter().enumerate().map(handle).collect()
    }

    /// The device called `name`.
    pub fn device(&self, name: &str) -> Option<Arc<SimulatedDevice>> {
        let index = self.0.lock().bays.iter().position(|bay| bay.name == name)?;
        Some(self.devices().swap_remove(index))
    }

    /// How many writes, discards and flushes its devices have taken.
    pub fn requests(&self) -> u64 {
        self.0.lock().requests
    }

    /// A cut at this instant.
    pub fn cut(&self) -> Cut {
        self.0.lock().cut()
    }

    /// Sets when cuts are recorded from now on.
    pub fn record(&self, when: Cuts) {
        self.0.lock().when = when;
    }

    /// The cuts recorded since the last call.
    pub fn take_cuts(&self) -> Vec<Cut> {
        std::mem::take(&mut self.0.lock().cuts)
    }
}
