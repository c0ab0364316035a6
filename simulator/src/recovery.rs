//! Mounting again, after a cut or in good order, and examining what is there.

use std::sync::Arc;

use loris_interface::{Device, ManualClock, Progress};
use loris_naming::{Atime, Inode};
use loris_stack::{Options, Stack};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::model::{History, Tree};
use crate::observe::observe;
use crate::{Cut, Cuts, Operation, Rack, Simulation};

/// How many recoveries in a row may themselves be cut.
const NESTING_MAX: u32 = 2;

impl Simulation {
    /// Recovers and examines each cut that the rack has recorded.
    pub(crate) fn examine_cuts(&mut self) -> Result<(), String> {
        self.rack.take_cuts().iter().try_for_each(|cut| self.examine(cut, 0))
    }

    /// The harshest cut for what has just been promised.
    pub(crate) fn examine_flushed(&mut self) -> Result<(), String> {
        let rack = self.rack.cut().restore_flushed(self.cut_random.random());
        self.examine_rack(&rack, 0).map_err(|complaint| format!("after a cut upon its return, {complaint}"))
    }

    fn examine(&mut self, cut: &Cut, nesting: u32) -> Result<(), String> {
        let rack = restore(cut, &mut self.cut_random);
        let within = if nesting > 0 { " of the recovery" } else { "" };
        self.examine_rack(&rack, nesting)
            .map_err(|complaint| format!("after a cut at request {}{within}, {complaint}", cut.request()))
    }

    fn examine_rack(&mut self, rack: &Rack, nesting: u32) -> Result<(), String> {
        let random = &mut ChaCha8Rng::seed_from_u64(self.cut_random.random());
        let mut options = self.setup.options.clone();
        (options.clock, options.atime) = (Arc::new(ManualClock::default()), Atime::Never);
        // A device that died may or may not work again once the power is back.
        let dead = self.dead.iter().filter(|_| random.random());
        let absent: Vec<_> = self.unplugged.iter().chain(dead).cloned().collect();
        let (devices, options) = self.mounting(rack, &absent, &options, random);

        if random.random_ratio(1, 16) {
            let problems =
                Stack::check(devices.clone(), &options).map_err(|error| format!("check fails: {error}"))?;
            if !problems.is_empty() || rack.requests() > 0 {
                return Err(format!("check made {} writes and found {problems:#?}", rack.requests()));
            }
        }
        if nesting < NESTING_MAX && random.random_ratio(1, 4) {
            rack.record(Cuts::Everywhere);
        }
        let stack =
            Stack::open(devices, &options).map_err(|error| format!("the pool does not open: {error}"))?;
        let tree = self.history.explain(&observe(stack.naming())?)?;
        if absent.is_empty() && random.random_ratio(1, 8) && stack.pool().status().sweep.is_some() {
            stack
                .wait_for_sweep(&mut loris_stack::unwatched)
                .map_err(|error| format!("no resuming: {error}"))?;
            stack.cache().drop_clean();
            History::new(tree.clone()).explain(&observe(stack.naming())?)?;
        }
        audit(&stack, &tree)?;
        self.tally.cuts += 1;
        self.tally.cuts_in_recovery += u64::from(nesting > 0);
        rack.take_cuts().choose(random).map_or(Ok(()), |cut| self.examine(cut, nesting + 1))
    }

    /// The devices in a random order, and options with a new seed.
    fn mounting(
        &self,
        rack: &Rack,
        absent: &[String],
        options: &Options,
        random: &mut impl Rng,
    ) -> (Vec<Arc<dyn Device>>, Options) {
        let mut devices = rack.devices();
        devices.retain(|device| !absent.iter().any(|name| name == device.name()));
        devices.shuffle(random);
        let mut options = options.clone();
        (options.seed, options.degraded) = (random.random(), !absent.is_empty());
        (devices.into_iter().map(self.setup.wrapper).collect(), options)
    }

    /// Unmounts in good order, lets `meanwhile` see to the devices, and mounts.
    pub(crate) fn remount(&mut self, meanwhile: impl FnOnce(&mut Self)) -> Result<(), String> {
        self.serve(&Operation::Release)?;
        self.stack.close().map_err(|error| format!("closing failed: {error}"))?;
        self.examine_cuts()?;
        self.history.promise_all();
        meanwhile(self);
        self.mount()
    }

    pub(crate) fn crash(&mut self) -> Result<(), String> {
        self.rack = restore(&self.rack.cut(), &mut self.mount_random);
        self.rack.record(self.cuts);
        self.mount()?;
        let tree = self.history.explain(&observe(self.stack.naming())?)?;
        self.examine_cuts()?;
        // What clients have been shown must not be taken back by the next crash.
        self.history = History::new(tree);
        Ok(())
    }

    fn mount(&mut self) -> Result<(), String> {
        self.tally = self.tally();
        self.unplugged.append(&mut self.dead);
        let random = &mut ChaCha8Rng::seed_from_u64(self.mount_random.random());
        let (devices, options) = self.mounting(&self.rack, &self.unplugged, &self.setup.options, random);
        self.stack =
            Stack::open(devices, &options).map_err(|error| format!("the pool does not open: {error}"))?;
        Ok(())
    }
}

fn restore(cut: &Cut, random: &mut impl Rng) -> Rack {
    if random.random_ratio(1, 8) {
        cut.restore_powered(random.random())
    } else {
        cut.restore(random.random())
    }
}

/// Checks a pool that has just been opened and shows `tree`: it is sound, and keeps no orphan.
pub(crate) fn audit(stack: &Stack, tree: &Tree) -> Result<(), String> {
    while stack.naming().step() == Progress::Worked {}
    let problems = stack.verify().map_err(|error| format!("the pool cannot be checked: {error}"))?;
    if !problems.is_empty() {
        return Err(format!("check finds {problems:#?}"));
    }
    let volumes = stack.pool().volumes().map_err(|error| error.to_string())?;
    let tops = tree.nodes.iter().filter(|(id, node)| node.volume == **id);
    if tops.clone().count() != volumes.len() {
        return Err(format!("the pool has {} volumes, and {} have names", volumes.len(), tops.count()));
    }
    for (top, node) in tops.filter(|(_, node)| !node.frozen) {
        let members = tree.nodes.values().filter(|node| node.volume == *top);
        let children = members.clone().filter_map(|node| node.entries()).flat_map(|entries| entries.values());
        let covered = children.filter(|child| tree.nodes[child].volume != *top).count();
        // The one more is the volume's ledger.
        let expected = (members.count() + covered + 1) as u64;
        let id = Inode(node.inode.unwrap_or_default()).volume();
        let files = volumes.iter().find(|volume| volume.id == id).map(|volume| volume.files);
        if files != Some(expected) {
            return Err(format!("volume {id} holds {files:?} files, and {expected} are accounted for"));
        }
    }
    Ok(())
}
