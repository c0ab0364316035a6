//! Mounting again, after a cut or in good order, and examining what is there.

use std::sync::Arc;

use loris_interface::{Device, ManualClock, Progress};
use loris_logical::{DeviceState, DeviceStatus};
use loris_naming::{Atime, Inode};
use loris_stack::{Options, Stack};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::audit::{audit, check_writable};
use crate::observe::observe;
use crate::reading::Losses;
use crate::{Cut, Cuts, Image, Operation, Outcome, Rack, Simulation};

/// How many recoveries in a row may themselves be cut.
const NESTING_MAX: u32 = 2;
/// How many cuts of one call are examined in a pool with batches, which a move takes long over.
const BULK_CUTS_MAX: usize = 6;
/// How much the free space may differ across a remount, for the metadata that it writes.
const SPACE_DRIFT_BYTES_MAX: u64 = 128 << 10;

impl Simulation {
    /// Recovers and examines each cut that the rack has recorded.
    pub(crate) fn examine_cuts(&mut self) -> Result<(), String> {
        let mut cuts = self.rack.take_cuts();
        let is_thinned = cuts.len() > BULK_CUTS_MAX && matches!(self.cuts, Cuts::OneIn(2..));
        if is_thinned && self.history.current().batches().next().is_some() {
            cuts.shuffle(&mut self.cut_random);
            cuts.truncate(BULK_CUTS_MAX);
        }
        cuts.iter().try_for_each(|cut| self.examine(cut, 0))
    }

    /// The harshest cut for what has just been promised.
    pub(crate) fn examine_flushed(&mut self, may_lose_device: bool) -> Result<(), String> {
        let rack = self.rack.cut().restore_flushed(self.cut_random.random());
        self.examine_rack(&rack, 0, may_lose_device)
            .map_err(|complaint| format!("after a cut upon its return, {complaint}"))
    }

    fn examine(&mut self, cut: &Cut, nesting: u32) -> Result<(), String> {
        let rack = restore(cut, &mut self.cut_random);
        let within = if nesting > 0 { " of the recovery" } else { "" };
        self.examine_rack(&rack, nesting, nesting == 0)
            .map_err(|complaint| format!("after a cut at request {}{within}, {complaint}", cut.request()))
    }

    fn examine_rack(&mut self, rack: &Rack, nesting: u32, may_lose_device: bool) -> Result<(), String> {
        let random = &mut ChaCha8Rng::seed_from_u64(self.cut_random.random());
        let mut options = self.setup.options.clone();
        (options.clock, options.atime) = (Arc::new(ManualClock::default()), Atime::Never);
        // A device that died may or may not work again once the power is back.
        let dead = self.dead.iter().filter(|_| random.random());
        let mut absent: Vec<_> = self.unplugged.iter().chain(dead).cloned().collect();
        if may_lose_device && random.random_ratio(1, 4) {
            let names = rack.devices().into_iter().map(|device| device.name().to_owned());
            let present: Vec<_> = names.filter(|name| !absent.contains(name)).collect();
            let victim = present.choose(random).ok_or("no device is left")?;
            if self.cover.is_complete() && !self.lacks_room_for_second_copy(&self.stack.pool().status()) {
                absent.push(victim.clone());
            }
            // A pool that owes everything meets the demands of any other too, which cost as much again.
            if !absent.contains(victim) || random.random_ratio(1, 4) {
                self.examine_loss(&rack.cut().restore_powered(0), &absent, victim, &options, random)
                    .map_err(|complaint| format!("on losing {victim}, {complaint}"))?;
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

        let in_full = self.is_time_for_all(random);
        if in_full && random.random_ratio(1, 16) {
            let mut problems =
                Stack::check(devices.clone(), &options).map_err(|error| format!("check fails: {error}"))?;
            // Files may be out of reach while a device is. Those are judged below, one by one.
            problems.retain(|problem| absent.is_empty() || problem.file.is_none());
            if !problems.is_empty() || rack.requests() > 0 {
                return Err(format!("check made {} writes and found {problems:#?}", rack.requests()));
            }
        }
        if nesting < NESTING_MAX && random.random_ratio(1, 4) {
            rack.record(Cuts::Everywhere);
        }
        let stack = open(devices, &options)?;
        let mut tree = self.history.explain(&observe(&stack)?)?;
        let is_gone = |device: &&DeviceStatus| device.state == DeviceState::Missing;
        let devices = stack.pool().status().devices.iter().filter(is_gone).count();
        let losses = Losses { devices, is_older: false };
        self.read_data(&stack, &mut tree, losses, (!in_full).then_some(&mut *random))?;
        if in_full && absent.is_empty() && random.random_ratio(1, 8) && stack.pool().status().sweep.is_some()
        {
            stack
                .wait_for_sweep(&mut loris_stack::unwatched)
                .map_err(|error| format!("no resuming: {error}"))?;
            stack.cache().drop_clean();
            self.read_exactly(&stack, &tree, losses)?;
        }
        if in_full {
            audit(&stack, &tree)?;
        }
        self.tally.cuts += 1;
        self.tally.cuts_in_recovery += u64::from(nesting > 0);
        rack.take_cuts().choose(random).map_or(Ok(()), |cut| self.examine(cut, nesting + 1))
    }

    /// The devices in a random order, and options with a new seed.
    pub(crate) fn mounting(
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
        if !self.cover.exposed && !self.cover.impaired {
            self.history.forget_older_states();
        }
        let available =
            |stack: &Stack| stack.naming().statfs(Inode::ROOT).map_or(0, |space| space.available_bytes);
        let before = available(&self.stack);
        // A mount starts an unfinished copy of the metadata anew, and has yet to find that metadata cannot grow.
        let is_steady = before > 0 && self.stack.pool().status().sweep.is_none();
        meanwhile(self);
        self.mount()?;
        // Room that was set aside and never given back comes back only now.
        match available(&self.stack) {
            after if is_steady && !self.cover.impaired && after.abs_diff(before) > SPACE_DRIFT_BYTES_MAX => {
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
        let mut tree = self.history.explain(&observe(&self.stack)?)?;
        // The end of the run reads all of each batch.
        self.read_data(&self.stack, &mut tree, Losses::default(), Some(&mut self.mount_random.clone()))?;
        self.examine_cuts()?;
        // What clients have been shown must not be taken back by the next crash.
        self.history.restart(tree, self.setup.options.clock.now());
        Ok(())
    }

    pub(crate) fn mount(&mut self) -> Result<(), String> {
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

pub(crate) fn open(devices: Vec<Arc<dyn Device>>, options: &Options) -> Result<Stack, String> {
    let stack = Stack::open(devices, options).map_err(|error| format!("the pool does not open: {error}"))?;
    readmit(&stack);
    check_writable(&stack).map(|()| stack)
}

/// A large pool is mounted before it has judged a device that has come back, and reads it only then.
pub(crate) fn readmit(stack: &Stack) {
    let any_stale = || stack.pool().status().devices.iter().any(|device| device.state == DeviceState::Stale);
    while any_stale() && stack.pool().step_upkeep() == Progress::Worked {}
}

fn restore(cut: &Cut, random: &mut impl Rng) -> Rack {
    if random.random_ratio(1, 8) {
        cut.restore_powered(random.random())
    } else {
        cut.restore(random.random())
    }
}
