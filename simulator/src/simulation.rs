//! The real stack and the reference model, in step.

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::time::Duration;

use loris_interface::format_size;
use loris_logical::DeviceStatus;
use loris_naming::{Inode, NamingError};
use loris_stack::Stack;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::io::Errno;

use crate::audit::{audit, check_writable};
use crate::client::{Reply, perform};
use crate::cover::Cover;
use crate::model::{History, Tree};
use crate::reading::Losses;
use crate::{Command, Cuts, Image, Operation, Rack, Setup};

const COMMAND_TIME: Duration = Duration::from_millis(1);

/// What became of a command.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It was carried out.
    Done,
    /// It was refused with this message, as it should have been or for want of room.
    Refused(String),
    /// It failed on a faulty device, and the run goes on from a crash.
    Failed(String),
    /// It was not tried, since it names files that do not exist.
    Skipped,
}

/// What a simulation has covered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// Commands carried out or rightly refused.
    pub commands: u64,
    /// Operations refused for want of space or quota.
    pub out_of_space: u64,
    /// Crashes from which the pool was recovered and examined.
    pub cuts: u64,
    /// Those of them that fell within the recovery from another.
    pub cuts_in_recovery: u64,
    /// Times that a device was taken away because the pool said that it could lose it.
    pub claims: u64,
    /// Proposals that the mover carried out.
    pub moves: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.commands += other.commands;
        self.out_of_space += other.out_of_space;
        self.cuts += other.cuts;
        self.cuts_in_recovery += other.cuts_in_recovery;
        self.claims += other.claims;
        self.moves += other.moves;
    }
}

/// A pool on simulated devices, with every reply checked against the reference model and every
/// recorded cut recovered and examined. An `Err` from any call says how the pool was wrong.
pub struct Simulation {
    pub(crate) setup: Setup,
    pub(crate) rack: Rack,
    pub(crate) stack: Stack,
    pub(crate) history: History,
    pub(crate) cuts: Cuts,
    /// Decides the outcome of cuts and nothing else, so that a run is the same however often it is cut.
    pub(crate) cut_random: ChaCha8Rng,
    pub(crate) mount_random: ChaCha8Rng,
    pub(crate) unplugged: Vec<String>,
    pub(crate) dead: Vec<String>,
    /// Devices that hold something else now, and what that is.
    pub(crate) reused: BTreeMap<String, Image>,
    /// Whether a device has been given a fault since the mount, so that calls may fail.
    pub(crate) faulty: bool,
    pub(crate) cover: Cover,
    /// Why a policy was set aside in an earlier mount.
    pub(crate) set_aside: Option<String>,
    pub(crate) tally: Tally,
}

impl Simulation {
    /// Formats a pool. No cuts are made until [`Self::cut`] asks for them.
    pub fn new(setup: Setup) -> Result<Self, String> {
        let (rack, stack) = setup.format().map_err(|error| format!("formatting failed: {error}"))?;
        let mut tree = Tree::new();
        tree.node_mut(Tree::TOP).inode = Some(Inode::ROOT.0);
        let cover = Cover::of_new_pool(setup.redundancy);
        Ok(Self::of(setup, rack, stack, tree, cover))
    }

    /// A simulation of `stack`, in which `tree` is durable.
    pub(crate) fn of(setup: Setup, rack: Rack, stack: Stack, tree: Tree, cover: Cover) -> Self {
        Self {
            rack,
            stack,
            history: History::new(tree),
            cuts: Cuts::None,
            cut_random: ChaCha8Rng::seed_from_u64(setup.options.seed ^ 1 << 63),
            mount_random: ChaCha8Rng::seed_from_u64(setup.options.seed ^ 1 << 62),
            unplugged: Vec::new(),
            dead: Vec::new(),
            reused: BTreeMap::new(),
            faulty: false,
            cover,
            set_aside: None,
            tally: Tally::default(),
            setup,
        }
    }

    /// The pool as it is mounted now. The model does not learn of changes made through this.
    pub fn stack(&self) -> &Stack {
        &self.stack
    }

    /// Its devices.
    pub fn rack(&self) -> &Rack {
        &self.rack
    }

    /// What has been covered so far.
    pub fn tally(&self) -> Tally {
        Tally { moves: self.tally.moves + self.stack.pool().status().moves.done, ..self.tally }
    }

    /// How full each device is, in words. Those that hold the metadata have a star.
    pub fn fullness(&self) -> String {
        let describe = |device: DeviceStatus| {
            let [used, capacity] = [device.used_bytes, device.capacity_bytes].map(format_size);
            format!("{}{} {used} of {capacity}", device.name, if device.holds_metadata { "*" } else { "" })
        };
        self.stack.pool().status().devices.into_iter().map(describe).collect::<Vec<_>>().join(", ")
    }

    /// Why a policy has been set aside, if any has, in this mount or an earlier one.
    pub fn set_aside(&self) -> Option<String> {
        let now = || self.stack.pool().status().policies.into_iter().find_map(|policy| policy.set_aside);
        self.set_aside.clone().or_else(now)
    }

    /// Sets where the power is cut from now on. Unless that is nowhere, it is also cut right after
    /// each promise of durability.
    pub fn cut(&mut self, cuts: Cuts) {
        self.cuts = cuts;
        self.rack.record(cuts);
    }

    /// Carries out one command.
    pub fn step(&mut self, command: impl Into<Command>) -> Result<Outcome, String> {
        let command = command.into();
        self.setup.options.clock.sleep(COMMAND_TIME);
        let mut attempt = || {
            self.cover.exposed |= self.lacks_room_for_second_copy(&self.stack.pool().status());
            self.cover.note_command(&command, self.history.current());
            let outcome = self.obey(&command)?;
            if !self.faulty {
                check_writable(&self.stack)?;
            }
            self.note_outcome(&command, &outcome);
            self.examine_cuts()?;
            let promises =
                matches!(command, Command::Wait(_) | Command::Client(Operation::Fsync(_) | Operation::Sync));
            if promises && outcome == Outcome::Done && self.cuts != Cuts::None {
                self.examine_flushed(true)?;
            }
            let is_due = self.cuts == Cuts::Everywhere || promises || self.cut_random.random_ratio(1, 8);
            if self.cuts != Cuts::None && is_due {
                self.examine_claim()?;
            }
            self.tally.commands += u64::from(outcome != Outcome::Skipped);
            Ok(outcome)
        };
        attempt().map_err(|complaint: String| format!("{command:?}: {complaint}"))
    }

    /// Carries out commands, none of which may be refused.
    pub fn run(&mut self, commands: impl IntoIterator<Item = impl Into<Command>>) -> Result<(), String> {
        commands.into_iter().map(Into::into).try_for_each(|command| match self.step(command.clone())? {
            Outcome::Done => Ok(()),
            other => Err(format!("{command:?}: {other:?}")),
        })
    }

    /// Compares everything with the model, before and after a remount, and checks the pool.
    pub fn finish(&mut self) -> Result<Tally, String> {
        if self.faulty {
            self.step(Command::Remount)?;
        }
        self.run([Command::Compare, Command::Remount, Command::Compare])?;
        self.rack.record(Cuts::None);
        audit(&self.stack, self.history.current())?;
        self.rack.record(self.cuts);
        Ok(self.tally())
    }

    pub(crate) fn compare(&self) -> Result<(), String> {
        self.read_exactly(&self.stack, self.history.current(), Losses::default())
    }

    pub(crate) fn serve(&mut self, operation: &Operation) -> Result<Outcome, String> {
        let before = self.history.current();
        if !before.admits(operation) {
            return Ok(Outcome::Skipped);
        }
        let objections = before.objections(operation);
        let reply = match perform(self.stack.naming(), before, operation) {
            Ok(_) if !objections.is_empty() => {
                return Err(format!("it succeeded in spite of {objections:?}"));
            }
            Ok(reply) => reply,
            Err(error)
                if self.faulty
                    && [Errno::IO, Errno::ROFS].contains(&Errno::from_raw_os_error(error.errno()))
                    && !objections.contains(&Errno::ROFS) =>
            {
                // It may have taken effect all the same, but not in part.
                if objections.is_empty() {
                    let mut after = before.clone();
                    after.apply(operation);
                    self.history.push(after, self.setup.options.clock.now());
                }
                return self.give_up(&error);
            }
            Err(error) => return self.judge_refusal(operation, &error, &objections),
        };
        let mut after = before.clone();
        after.apply(operation);
        self.judge_reply(operation, reply, &mut after)?;
        let numbered = self.note_inodes(&mut after);
        self.cover.note_operation(operation, before, &after);
        let needed = before.contents_needed_by(operation);
        if !matches!(operation, Operation::Read { .. } | Operation::Fsync(_) | Operation::Sync) {
            self.history.push(after, self.setup.options.clock.now());
        }
        needed.into_iter().for_each(|file| self.history.order_after_contents(file));
        match numbered {
            Err(error) if self.faulty => return self.give_up(&error),
            numbered => numbered.map_err(|error| format!("what it made cannot be found: {error}"))?,
        }
        // Cuts made during the call precede its promise.
        self.examine_cuts()?;
        match operation {
            Operation::Fsync(path) => self.history.promise(self.history.current().id(path)),
            Operation::Sync => self.history.promise_all(),
            _ => {}
        }
        Ok(Outcome::Done)
    }

    /// Checks what an operation returned.
    fn judge_reply(&self, operation: &Operation, reply: Reply, after: &mut Tree) -> Result<(), String> {
        let expected = |path: &str, offset: &u64, length: &u64| {
            self.history
                .current()
                .at(path)
                .contents()
                .map(|file| file.read(*offset, *length))
                .unwrap_or_default()
        };
        match (operation, reply) {
            (Operation::Read { path, offset, length }, Reply::Data(data)) => {
                let expected = expected(path, offset, length);
                if data != expected {
                    let alike =
                        data.iter().zip(&expected).take_while(|(found, expected)| found == expected).count();
                    let (count, wanted) = (data.len(), expected.len());
                    return Err(format!("it returned {count} of {wanted} bytes, and only {alike} are right"));
                }
            }
            (Operation::CopyRange { from, from_offset, length, .. }, Reply::Copied(count))
                if count != expected(from, from_offset, length).len() as u64 =>
            {
                return Err(format!("it copied {count} bytes"));
            }
            (_, Reply::Opened(inode)) => after.node_mut(after.id(Operation::HELD)).inode = Some(inode.0),
            _ => {}
        }
        Ok(())
    }

    /// Asks for the inode numbers of what is new in `tree`.
    fn note_inodes(&self, tree: &mut Tree) -> Result<(), NamingError> {
        let is_numbered = tree.nodes.values().all(|node| node.inode.is_some());
        let mut directories = if is_numbered { Vec::new() } else { vec![Tree::TOP] };
        while let Some(directory) = directories.pop() {
            let parent = tree.nodes[&directory].clone();
            for (name, id) in parent.entries().into_iter().flatten() {
                if tree.nodes[id].inode.is_none() {
                    let found = self.stack.naming().lookup(parent.real(), name.as_bytes())?;
                    tree.node_mut(*id).inode = Some(found.inode.0);
                }
                directories.extend(tree.nodes[id].entries().map(|_| *id));
            }
        }
        Ok(())
    }
}
