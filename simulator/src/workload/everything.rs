//! Draws the commands that strain a pool, in the shares that the seed has chosen.

use std::time::Duration;

use loris_logical::{DeviceState, Setting};
use loris_naming::{Allocation, Inode};
use rand::Rng;
use rand::distr::weighted::WeightedIndex;

use super::Generator;
use super::administrator::MEMBERS_MAX;
use super::strains::Strain;
use crate::model::{Batch, Body, Tree};
use crate::{Command, Operation, Shape, Simulation};

/// No batch is longer, so a large pool takes several to fill.
const FILL_BYTES_MAX: u64 = 48 << 20;
/// Far more than the rest of most pools.
const LARGE_BYTES: u64 = 256 << 20;
/// Past this weight of batches, in all volumes together, none is added or copied. It bounds the
/// time that reading a whole pool takes.
const WEIGHT_MAX: u64 = 32_000;

impl Generator {
    /// The next strain of the opening, and after that any.
    pub(super) fn strain(&mut self, simulation: &Simulation) -> Option<Command> {
        let tree = simulation.history.current();
        let weights = WeightedIndex::new(self.profile.strains.weights).ok()?;
        let strain = self.opening.pop().unwrap_or_else(|| Strain::ALL[self.random.sample(weights)]);
        let items_max = self.profile.strains.items_max;
        match strain {
            Strain::SmallFiles | Strain::SparseFile if tree.weight(|_| true) > WEIGHT_MAX => None,
            Strain::FillPool => self.fill(tree, FILL_BYTES_MAX, None),
            Strain::FillTier => {
                let tier = self.pick(&simulation.stack.pool().status().tiers);
                let free_bytes = tier.capacity_bytes.saturating_sub(tier.used_bytes);
                let bytes = free_bytes * self.pick(&[50, 80, 90, 100]) / 100;
                self.fill(tree, bytes.min(FILL_BYTES_MAX), Some(tier.name))
            }
            Strain::SmallFiles => self.small_files(tree),
            Strain::SparseFile => {
                let shape = Shape::Sparse { fsync_every: self.pick(&[1, 5, 50]) };
                let count = self.random.random_range(1..=8 * items_max);
                self.batch(tree, shape, count, None)
            }
            Strain::Reserve => self.reserve(simulation),
            Strain::Snapshots => self.snapshots(tree),
            Strain::Deletion => {
                let path = self.path(tree, |_, node| node.batch.is_some() && !node.frozen)?;
                let some = self.random.random_range(0..=tree.at(&path).batch?.most);
                let shrink = Command::Shrink { path: path.clone(), keep: self.pick(&[0, some]) };
                self.plan([shrink, Operation::RemoveDirectory(path).into()])
            }
            Strain::Conversion => {
                let path =
                    self.path(tree, |_, node| matches!(node.body, Body::File(_) | Body::Directory(_)))?;
                Some(Command::Set { path, setting: Setting::Redundancy(self.redundancy()) })
            }
            Strain::Settings => {
                let path = self.path(tree, |_, node| node.entries().is_some())?;
                self.setting(simulation, path)
            }
            Strain::LargeDevice => {
                let status = simulation.stack.pool().status();
                let tier = status.tiers.last().filter(|_| status.devices.len() < MEMBERS_MAX)?.name.clone();
                Some(Command::AddDevice {
                    tier,
                    size_bytes: LARGE_BYTES,
                    rebalance: self.random.random_ratio(1, 4),
                })
            }
            Strain::DeviceChange => {
                let tier = self.pick(&simulation.stack.pool().tiers());
                self.device_change(simulation, tier)
            }
            Strain::Failure => self.outage(simulation),
            Strain::Sweep => Some(Command::Sweep),
            Strain::Rot => {
                let device = self.pick(&simulation.stack.pool().status().devices).name;
                Some(Command::Rot { device, place: self.random.random() })
            }
        }
    }

    fn fill(&mut self, tree: &Tree, bytes: u64, tier: Option<String>) -> Option<Command> {
        let file_bytes = self.pick(&[64 << 10, 256 << 10, 1 << 20]);
        self.batch(tree, Shape::Files { name_bytes: 1, file_bytes }, (bytes / file_bytes) as u32, tier)
    }

    fn small_files(&mut self, tree: &Tree) -> Option<Command> {
        let (name_bytes, file_bytes) =
            (self.pick(&[1, 20, 200, 255]), self.pick(&[0, 0, 100, 4096, 8192, 8192]));
        let count = self.random.random_range(1..=self.profile.strains.items_max);
        self.batch(tree, Shape::Files { name_bytes, file_bytes }, count, None)
    }

    /// A new batch, which is pinned if there is a `tier`.
    fn batch(&mut self, tree: &Tree, shape: Shape, count: u32, tier: Option<String>) -> Option<Command> {
        let (path, tag) = (self.new_path(tree, Batch::PREFIX)?, self.last_tag);
        let pin = tier.map(|tier| Command::Pin { path: path.clone(), tier });
        let make = Operation::MakeDirectory(path.clone()).into();
        self.plan([make].into_iter().chain(pin).chain([Command::Grow { path, shape, tag, count }]))
    }

    /// A name that is free, in a directory that takes it.
    fn new_path(&mut self, tree: &Tree, prefix: &str) -> Option<String> {
        let directory =
            self.path(tree, |_, node| node.entries().is_some() && node.batch.is_none() && !node.frozen)?;
        self.last_tag += 1;
        let separator = if directory.is_empty() { "" } else { "/" };
        Some(format!("{directory}{separator}{prefix}{}", self.last_tag))
    }

    /// One `fallocate` of much or all of what is available.
    fn reserve(&mut self, simulation: &Simulation) -> Option<Command> {
        let available = simulation.stack.naming().statfs(Inode::ROOT).ok()?.available_bytes;
        let length = (available * self.pick(&[10, 50, 90, 100]) / 100).max(1);
        let path = self.new_path(simulation.history.current(), "reserved-")?;
        let how = Allocation::Reserve { keep_size: self.random.random() };
        let allocate = Operation::Allocate { path: path.clone(), offset: 0, length, how };
        self.plan([Operation::Create(path).into(), allocate.into()])
    }

    /// Some snapshots of one volume, and now and then a clone.
    fn snapshots(&mut self, tree: &Tree) -> Option<Command> {
        let from = self.path(tree, |id, node| node.volume == id)?;
        let room = self.profile.strains.volumes_max.saturating_sub(tree.volumes());
        let room = Some(room.min(copies_max(tree, &from))).filter(|room| *room > 0)?;
        let mut commands = Vec::new();
        let some = self.random.random_range(1..=room);
        for _ in 0..self.pick(&[some, room]) {
            let (from, to) = (from.clone(), self.new_path(tree, "copy-")?);
            commands.push(Command::Client(match self.random.random_ratio(1, 8) {
                true => Operation::CloneVolume { from, to },
                false => Operation::Snapshot { from, to },
            }));
        }
        self.plan(commands)
    }

    /// A device dies or goes missing. If some file needs it, it is back before clients look.
    fn outage(&mut self, simulation: &Simulation) -> Option<Command> {
        let members = simulation.stack.pool().status().devices;
        let mut out = simulation.unplugged.iter().chain(&simulation.dead).peekable();
        if out.peek().is_some() {
            let is_member = out.any(|name| members.iter().any(|member| member.name == *name));
            return if is_member { self.failure(simulation) } else { Some(Command::Replug) };
        }
        let is_changing = members.iter().any(|member| member.state != DeviceState::Online);
        if simulation.cover.exposed || simulation.cover.impaired || is_changing || members.len() == 1 {
            return Some(Command::Sweep);
        }
        let victim = self.pick(&members).name;
        if simulation.cover.is_complete() {
            return Some(if self.random.random() {
                Command::Kill(victim)
            } else {
                Command::Unplug(vec![victim])
            });
        }
        self.planned.push(Command::Replug);
        match self.random.random_range(0..4) {
            0 => self.planned.push(Command::Wait(Duration::from_secs(6))),
            1 => self.planned.push(Command::Sweep),
            2 => {
                let first = self.snapshots(simulation.history.current());
                self.planned.extend(first);
            }
            _ => {
                let first = self.small_files(simulation.history.current());
                self.planned.extend(first);
            }
        }
        Some(Command::Unplug(vec![victim]))
    }
}

/// How many more snapshots and clones of the volume at `path` a run has time for.
pub(super) fn copies_max(tree: &Tree, path: &str) -> usize {
    let volume = tree.id(path);
    let spare = WEIGHT_MAX.saturating_sub(tree.weight(|_| true));
    spare.checked_div(tree.weight(|node| node.volume == volume)).map_or(usize::MAX, |copies| copies as usize)
}
