//! What an administrator, the passing of time and bad luck do to a pool.

use std::ops::ControlFlow;
use std::time::Duration;

use loris_interface::{Error, Progress};
use loris_logical::{PoolError, Rule, Setting};
use loris_naming::{Inode, NamingError};
use loris_stack::{Advance, Background, StackError, unwatched};

use crate::claims::spare_devices;
use crate::loss::tier_of;
use crate::model::History;
use crate::simulation::{Outcome, Simulation};
use crate::{Cuts, Fault, Operation, Shape};

/// How often a mount's idle threads look for work.
const TICK: Duration = Duration::from_millis(250);
/// What no one has synced is durable after this long.
const DIRTY_AGE_MAX: Duration = Duration::from_secs(5);
/// And this long after a pause, where pauses are logged.
const PAUSE_MAX: Duration = Duration::from_millis(100);
/// The steps of other work in a tick. Few, so that moves are still in flight afterwards.
const STEPS_PER_TICK: u32 = 4;
const WRITE_BACK_STEPS_MAX: u32 = 10_000;

/// Anything that happens in a simulation. None but [`Command::Client`], [`Command::Grow`],
/// [`Command::Shrink`] and [`Command::Crash`] may change what clients see.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant documents its fields")]
pub enum Command {
    /// A client's call.
    Client(Operation),
    /// So many steps of one kind of background work.
    Step(Background, u32),
    /// Time passes, with background work.
    Wait(Duration),
    /// The cache forgets what is clean.
    DropCache,
    /// Everything is read and compared with the model.
    Compare,
    /// A clean unmount, and a mount with the devices in another order.
    Remount,
    /// The power fails, or only the process dies, and the run goes on from what is recovered.
    Crash,
    /// The tree at `path` is moved to `tier`.
    Move { path: String, tier: String },
    /// The tree at `path` is pinned to `tier`.
    Pin { path: String, tier: String },
    /// The tree at this path is unpinned.
    Unpin(String),
    /// `setting` is set on `path`.
    Set { path: String, setting: Setting },
    /// The volume of `path` gets a quota of `bytes`.
    Quota { path: String, bytes: Option<u64> },
    /// The rules are replaced.
    Rules(Vec<Rule>),
    /// A scrub, which must find nothing that it cannot repair.
    Scrub,
    /// A block of `device` goes bad: the one at `place` among those that were ever written. Every
    /// file must read as before, and a scrub must mend it. Skipped unless the pool can lose the device.
    Rot { device: String, place: u32 },
    /// Conversions and changes of devices run to their end.
    Sweep,
    /// A device of `size_bytes` joins `tier`. Like the next two, this leaves the rest to the sweep.
    AddDevice { tier: String, size_bytes: u64, rebalance: bool },
    /// This device starts to leave.
    RemoveDevice(String),
    /// A device of `size_bytes` starts to take the place of `old`.
    ReplaceDevice { old: String, size_bytes: u64 },
    /// `device` has `fault` until the next mount. Calls may then fail, but not lose what was promised.
    Inject { device: String, fault: Fault },
    /// This device, which the pool can do without, dies while the pool is mounted.
    Kill(String),
    /// A remount, degraded, without these devices.
    Unplug(Vec<String>),
    /// A remount with every device, all of them working again. A reused one stays out.
    Replug,
    /// Clients pause, in a mount that does not hear of `sync`. All that they did is then durable.
    Pause,
    /// This unplugged device gets another file system. It is offered at every mount, and must never change.
    Reuse(String),
    /// The empty directory at `path`, whose name starts with `batch-`, gets `count` items with
    /// contents that follow from `tag`, or as many as fit. All is synced before and after.
    Grow { path: String, shape: Shape, tag: u32, count: u32 },
    /// All but `keep` of those items are deleted, likewise.
    Shrink { path: String, keep: u32 },
}

impl From<Operation> for Command {
    fn from(operation: Operation) -> Self {
        Self::Client(operation)
    }
}

impl Simulation {
    pub(crate) fn obey(&mut self, command: &Command) -> Result<Outcome, String> {
        match command {
            Command::Client(operation) => return self.serve(operation),
            Command::Grow { path, shape, tag, count } => return self.grow(path, *shape, *tag, *count),
            Command::Shrink { path, keep } => return self.shrink(path, *keep),
            Command::Step(work, steps) => self.work(*work, *steps),
            Command::Wait(time) => return self.wait(*time),
            Command::DropCache => self.stack.cache().drop_clean(),
            Command::Compare if self.faulty => return Ok(Outcome::Skipped),
            Command::Compare => self.compare()?,
            Command::Inject { device, fault } => {
                self.rack.device(device).ok_or("there is no such device")?.inject(fault.clone());
                self.faulty = true;
                self.cover.note_loss();
            }
            Command::Remount => self.remount(|_| {})?,
            Command::Crash => self.crash()?,
            Command::Kill(name) => {
                self.rack.device(name).ok_or("there is no such device")?.inject(Fault::Dead);
                self.dead.push(name.clone());
                self.cover.note_loss();
            }
            Command::Unplug(names) => self.remount(|simulation| {
                simulation.unplugged.extend_from_slice(names);
                simulation.cover.note_loss();
            })?,
            Command::Replug => self.remount(|simulation| {
                let members = simulation.stack.pool().status().devices;
                let is_member = |name: &&String| members.iter().any(|member| member.name == **name);
                simulation.unplugged = simulation.reused.keys().filter(is_member).cloned().collect();
                simulation.dead.clear();
                simulation.cover.exposed |= simulation.cover.impaired;
            })?,
            Command::Rot { device, place } => return self.rot(device, *place),
            Command::Pause => return self.pause(),
            Command::Reuse(name) if !self.unplugged.contains(name) => return Ok(Outcome::Skipped),
            Command::Reuse(name) => self.reuse(name)?,
            _ => return self.administer(command),
        }
        Ok(Outcome::Done)
    }

    fn work(&self, work: Background, steps: u32) {
        let _ = (0..steps).all(|_| self.stack.step(work) == Progress::Worked);
    }

    fn wait(&mut self, time: Duration) -> Result<Outcome, String> {
        let clock = self.setup.options.clock.clone();
        for _ in 0..time.as_nanos().div_ceil(TICK.as_nanos()) {
            clock.sleep(TICK);
            for work in Background::ALL {
                self.work(
                    work,
                    if work == Background::WriteBack { WRITE_BACK_STEPS_MAX } else { STEPS_PER_TICK },
                );
            }
            self.examine_cuts()?;
            if self.faulty
                && let Some(reason) = self.stack.pool().status().read_only
            {
                return self.give_up(&reason);
            }
            if let Some(old) = clock.now().checked_sub(DIRTY_AGE_MAX) {
                self.history.promise_until(old);
            }
        }
        Ok(Outcome::Done)
    }

    fn pause(&mut self) -> Result<Outcome, String> {
        let (clock, mut waited) = (self.setup.options.clock.clone(), Duration::ZERO);
        while let Some(time) = self.stack.cache().log_after_pause() {
            waited += time;
            if waited > PAUSE_MAX {
                return Err("the changes are still waiting".to_owned());
            }
            clock.sleep(time);
        }
        self.examine_cuts()?;
        if let Some(reason) = self.stack.pool().status().read_only {
            return if self.faulty {
                self.give_up(&reason)
            } else {
                Err(format!("it is read-only: {reason}"))
            };
        }
        // The log may have fewer copies than the files, so this is promised only of a pool that stays whole.
        let durable = History::new(self.history.current().clone());
        let promised = std::mem::replace(&mut self.history, durable);
        let whole = !self.faulty && self.dead.is_empty() && self.cuts != Cuts::None;
        let outcome = if whole { self.examine_flushed(false) } else { Ok(()) };
        self.history = promised;
        outcome.map(|()| Outcome::Done)
    }

    fn rot(&mut self, name: &str, place: u32) -> Result<Outcome, String> {
        self.serve(&Operation::Sync)?;
        let is_whole = !self.faulty && self.dead.is_empty() && self.unplugged.is_empty();
        let is_spare = spare_devices(&self.stack.pool().status()).iter().any(|spare| spare == name);
        let Some(device) = self.rack.device(name).filter(|_| is_whole && is_spare) else {
            return Ok(Outcome::Skipped);
        };
        let written: Vec<_> = device.image().written().map(|(offset, _)| offset).collect();
        // A cut may come with the loss of another device, and the two together are too much.
        self.rack.record(Cuts::None);
        device.flip_bit(written[place as usize % written.len()] + u64::from(place) % 256);
        self.stack.cache().drop_clean();
        if place.is_multiple_of(2) {
            self.compare()?;
        }
        let outcome = self.administer(&Command::Scrub);
        self.rack.record(self.cuts);
        outcome
    }

    /// Does what `mkfs.ext4` does to the first block, and leaves the far superblocks as it would.
    fn reuse(&mut self, name: &str) -> Result<(), String> {
        let device = self.rack.device(name).ok_or("there is no such device")?;
        let mut image = device.image();
        image.edit(0, |block| {
            block.fill(0);
            block[0x438..0x43a].copy_from_slice(&0xef53u16.to_le_bytes());
        });
        device.load(image.clone());
        self.reused.insert(name.to_owned(), image);
        Ok(())
    }

    fn administer(&mut self, command: &Command) -> Result<Outcome, String> {
        if let Command::Move { path, .. }
        | Command::Pin { path, .. }
        | Command::Unpin(path)
        | Command::Set { path, .. }
        | Command::Quota { path, .. } = command
            && self.history.current().find(path).is_none()
        {
            return Ok(Outcome::Skipped);
        }
        let outcome = self.call_stack(command);
        self.examine_cuts()?;
        match outcome {
            Ok(None) | Err(StackError::Cancelled) => {
                self.history.promise_all();
                if *command == Command::Sweep {
                    self.note_sweep();
                }
                Ok(Outcome::Done)
            }
            Ok(Some(complaint)) if self.faulty => self.give_up(&complaint),
            Err(error) if self.faulty => self.give_up(&error),
            Ok(Some(complaint)) => Err(complaint),
            Err(error) if matches!(command, Command::AddDevice { .. } | Command::Sweep) => {
                Err(format!("it failed: {error}"))
            }
            Err(
                StackError::Pool(PoolError::Files(error @ Error::NoSpace))
                | StackError::Files(error @ Error::NoSpace),
            ) if matches!(command, Command::Set { .. } | Command::Quota { .. } | Command::Rules(_)) => {
                self.judge_lack_of_room("", 0, &error.into())
            }
            Err(
                error @ (StackError::PinWouldNotFit { .. }
                | StackError::Full { .. }
                | StackError::Pool(
                    PoolError::TooFewDevices { .. }
                    | PoolError::WouldNotFit { .. }
                    | PoolError::Pinned
                    | PoolError::Invalid(_)
                    | PoolError::Files(Error::Snapshot(_) | Error::NoSpace),
                )
                | StackError::Naming(NamingError::Storage(Error::Snapshot(_)))),
            ) => Ok(Outcome::Refused(error.to_string())),
            Err(error) => Err(format!("it failed: {error}")),
        }
    }

    /// Returns a complaint if the call succeeded with a result that is wrong.
    fn call_stack(&self, command: &Command) -> Result<Option<String>, StackError> {
        let stack = &self.stack;
        let inode = |path: &str| -> Result<Inode, StackError> { Ok(stack.naming().resolve(path)?) };
        let leave = &mut |_: Advance| ControlFlow::Break(());
        match command {
            Command::Move { path, tier } => _ = stack.move_to(inode(path)?, tier, &mut unwatched)?,
            Command::Pin { path, tier } => _ = stack.pin(inode(path)?, tier, &mut unwatched)?,
            Command::Unpin(path) => stack.unpin(inode(path)?, &mut unwatched)?,
            Command::Set { path, setting } => stack.set(inode(path)?, setting.clone())?,
            Command::Quota { path, bytes } => stack.set_quota(inode(path)?.volume(), *bytes)?,
            Command::Rules(rules) => stack.set_rules(rules.clone())?,
            Command::Scrub => {
                let report = stack.scrub(None, &mut unwatched)?;
                let sound =
                    report.damaged_files.is_empty() && (report.problems.is_empty() || !self.dead.is_empty());
                return Ok((!sound).then(|| format!("the scrub found damage: {report:?}")));
            }
            Command::Sweep => stack.wait_for_sweep(&mut unwatched)?,
            Command::AddDevice { tier, size_bytes, rebalance } => {
                stack.add_device(self.setup.new_device(&self.rack, tier, *size_bytes), *rebalance, leave)?;
            }
            Command::RemoveDevice(name) => stack.remove_device(stack.device_id(name)?, leave)?,
            Command::ReplaceDevice { old, size_bytes } => {
                let new = self.setup.new_device(&self.rack, tier_of(old), *size_bytes).device;
                stack.replace_device(stack.device_id(old)?, new, leave)?;
            }
            _ => unreachable!("`obey` carries out the rest itself"),
        }
        Ok(None)
    }
}
