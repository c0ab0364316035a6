//! Mounting again, after a cut or in good order, and examining what is there.

use std::sync::Arc;

use loris_interface::{Device, ManualClock};
use loris_naming::{Atime, Inode};
use loris_stack::{Options, Stack};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::audit::{audit, examine_remains};
use crate::model::History;
use crate::observe::observe;
use crate::{Cut, Cuts, Image, Operation, Outcome, Rack, Simulation};

/// How many recoveries in a row may themselves be cut.
const NESTING_MAX: u32 = 2;
/// How much the free space may differ across a remount, for the metadata that it writes.
const SPACE_DRIFT_BYTES_MAX: u64 = 128 << 10;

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
        let mut absent: Vec<_> = self.unplugged.iter().chain(dead).cloned().collect();
        if nesting == 0 && !self.impaired && random.random_ratio(1, 4) {
            let devices = rack.devices();
            let victim = devices[random.random_range(0..devices.len())].name().to_owned();
            if self.setup.redundancy.tolerance() > 0 && !self.converted {
                absent.push(victim);
            } else {
                let without = std::slice::from_ref(&victim);
                let (devices, options) =
                    self.mounting(&rack.cut().restore_powered(0), without, &options, random);
                examine_remains(devices, &options)
                    .map_err(|complaint| format!("without {victim}, {complaint}"))?;
            }
        }
        let outcome = self.examine_without(rack, &absent, &options, nesting, random);
        outcome.map_err(|complaint| {
            if absent.is_empty() { complaint } else { format!("without {absent:?}, {complaint}") }
        })
    }

    fn examine_without(
        &mut self,
        rack: &Rack,
        absent: &[String],
        options: &Options,
        nesting: u32,
        random: &mut ChaCha8Rng,
    ) -> Result<(), String> {
        let (devices, options) = self.mounting(rack, absent, options, random);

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
        let stack = open(devices, &options)?;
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
        devices.retain(|device| {
            self.reused.contains_key(device.name()) || !absent.iter().any(|name| name == device.name())
        });
        devices.shuffle(random);
        let mut options = options.clone();
        (options.seed, options.degraded) = (random.random(), !absent.is_empty());
        (devices.into_iter().map(self.setup.wrapper).collect(), options)
    }

    /// Unmounts in good order, lets `meanwhile` see to the devices, and mounts.
    pub(crate) fn remount(&mut self, meanwhile: impl FnOnce(&mut Self)) -> Result<(), String> {
        self.serve(&Operation::Release)?;
        match self.stack.close() {
            Err(error) if self.faulty => return self.give_up(&error).map(drop),
            closed => closed.map_err(|error| format!("closing failed: {error}"))?,
        }
        self.examine_cuts()?;
        self.history.promise_all();
        let available =
            |stack: &Stack| stack.naming().statfs(Inode::ROOT).map_or(0, |space| space.available_bytes);
        let before = available(&self.stack);
        meanwhile(self);
        self.mount()?;
        // Room that was set aside and never given back comes back only now.
        match available(&self.stack) {
            after if !self.impaired && after.abs_diff(before) > SPACE_DRIFT_BYTES_MAX => {
                Err(format!("{before} bytes were available before the remount, and {after} after"))
            }
            _ => Ok(()),
        }
    }

    /// After a call has failed on a faulty device: only a crash tells what became of it.
    pub(crate) fn give_up(&mut self, error: &dyn std::fmt::Display) -> Result<Outcome, String> {
        let recovered = self.examine_cuts().and_then(|()| self.crash());
        recovered.map_err(|complaint| format!("having failed with \"{error}\", {complaint}"))?;
        Ok(Outcome::Failed(error.to_string()))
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
        (self.tally, self.set_aside, self.faulty) = (self.tally(), self.set_aside(), false);
        self.rack.devices().iter().for_each(|device| device.heal());
        self.unplugged.append(&mut self.dead);
        let random = &mut ChaCha8Rng::seed_from_u64(self.mount_random.random());
        let (devices, options) = self.mounting(&self.rack, &self.unplugged, &self.setup.options, random);
        self.stack = open(devices, &options)?;
        let is_intact = |name: &str, theirs: &Image| {
            self.rack.device(name).is_some_and(|device| device.image().written().eq(theirs.written()))
        };
        match self.reused.iter().find(|(name, theirs)| !is_intact(name, theirs)) {
            Some((name, _)) => Err(format!("{name} holds another file system, and was written to")),
            None => Ok(()),
        }
    }
}

fn open(devices: Vec<Arc<dyn Device>>, options: &Options) -> Result<Stack, String> {
    Stack::open(devices, options).map_err(|error| format!("the pool does not open: {error}"))
}

fn restore(cut: &Cut, random: &mut impl Rng) -> Rack {
    if random.random_ratio(1, 8) {
        cut.restore_powered(random.random())
    } else {
        cut.restore(random.random())
    }
}
