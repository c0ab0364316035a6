//! Plays the actors' scripts against the drives, in order of time.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use std::vec;

use loris_interface::Clock;
use parking_lot::Mutex;
use slab::Slab;

use super::clock::{Step, VirtualClock};
use super::device::Timing;
use super::drive::{Drive, Effect};
use super::mechanism::Mechanism;
use super::{ModelledDevice, Nanoseconds, Profile};

/// What the world stops for. Actors go by numbers of the caller's choosing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Happening {
    /// The script that this actor started has ended.
    Finished(usize),
    /// An alarm that this actor set has come due.
    Alarm(usize),
    /// A script rang the clock.
    Rung,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Resume { strand: usize },
    Complete { drive: usize, ticket: usize },
    Alarm { actor: usize },
}

/// A script, or one branch of a fork, part-way through.
struct Strand {
    steps: vec::IntoIter<Step>,
    origin: Origin,
    branches_running: usize,
}

enum Origin {
    Actor(usize),
    Branch { of: usize },
}

/// Drives, and the virtual time in which they work.
#[derive(Default)]
pub(crate) struct World {
    clock: Arc<VirtualClock>,
    now: Nanoseconds,
    drives: Vec<Arc<Mutex<Drive>>>,
    strands: Slab<Strand>,
    /// By time, and then in the order in which they were set.
    events: BinaryHeap<Reverse<(Nanoseconds, u64, Event)>>,
    events_set: u64,
    runnable: VecDeque<usize>,
    happened: VecDeque<Happening>,
    effects: Vec<Effect>,
}

impl World {
    pub(crate) fn clock(&self) -> Arc<dyn Clock> {
        self.clock.clone()
    }

    pub(crate) fn now(&self) -> Nanoseconds {
        self.now
    }

    /// Adds a drive. On a disk, `size_bytes` is the stroke over which the profile's figures hold.
    pub(crate) fn device(
        &mut self,
        name: &str,
        profile: &Profile,
        size_bytes: u64,
        seed: u64,
    ) -> ModelledDevice {
        let number = self.drives.len();
        let mechanism = Mechanism::new(profile.figures(), size_bytes, seed ^ ((number as u64 + 1) << 48));
        let drive = Arc::new(Mutex::new(Drive::new(mechanism)));
        self.drives.push(drive.clone());
        ModelledDevice::instant(name, size_bytes).timed(Timing { clock: self.clock.clone(), drive, number })
    }

    /// Makes `call` now, and starts to play what it did. [`Happening::Finished`] follows.
    pub(crate) fn act<T>(&mut self, actor: usize, call: impl FnOnce() -> T) -> T {
        self.clock.restart(self.now);
        let result = call();
        let script = self.clock.restart(self.now);
        self.start(script, Origin::Actor(actor));
        result
    }

    pub(crate) fn set_alarm(&mut self, actor: usize, at: Nanoseconds) {
        self.set(at.max(self.now), Event::Alarm { actor });
    }

    /// Lets time pass until something happens. `None` if nothing ever will.
    pub(crate) fn advance(&mut self) -> Option<Happening> {
        loop {
            if let Some(strand) = self.runnable.pop_front() {
                self.play(strand);
            } else if let Some(happening) = self.happened.pop_front() {
                self.clock.restart(self.now);
                return Some(happening);
            } else {
                let Reverse((at, _, event)) = self.events.pop()?;
                self.now = at;
                match event {
                    Event::Resume { strand } => self.runnable.push_back(strand),
                    Event::Alarm { actor } => self.happened.push_back(Happening::Alarm(actor)),
                    Event::Complete { drive, ticket } => {
                        self.on_drive(drive, |drive, effects| drive.complete(at, ticket, effects));
                    }
                }
            }
        }
    }

    fn start(&mut self, script: Vec<Step>, origin: Origin) {
        let strand = self.strands.insert(Strand { steps: script.into_iter(), origin, branches_running: 0 });
        self.runnable.push_back(strand);
    }

    fn set(&mut self, at: Nanoseconds, event: Event) {
        self.events_set += 1;
        self.events.push(Reverse((at, self.events_set, event)));
    }

    /// Takes the next step of `strand`.
    fn play(&mut self, strand: usize) {
        let now = self.now;
        match self.strands[strand].steps.next() {
            Some(Step::Pause(time)) => self.set(now.saturating_add(time), Event::Resume { strand }),
            Some(Step::Transfer(drive, transfer)) => {
                self.on_drive(drive, |drive, effects| drive.submit(now, strand, transfer, effects));
            }
            Some(Step::Flush(drive)) => {
                self.on_drive(drive, |drive, effects| drive.flush(now, strand, effects))
            }
            Some(Step::Ring) => {
                self.happened.push_back(Happening::Rung);
                self.runnable.push_back(strand);
            }
            Some(Step::Fork(branches)) if branches.is_empty() => self.runnable.push_back(strand),
            Some(Step::Fork(branches)) => {
                self.strands[strand].branches_running = branches.len();
                branches.into_iter().for_each(|script| self.start(script, Origin::Branch { of: strand }));
            }
            None => match self.strands.remove(strand).origin {
                Origin::Actor(actor) => self.happened.push_back(Happening::Finished(actor)),
                Origin::Branch { of } => {
                    self.strands[of].branches_running -= 1;
                    if self.strands[of].branches_running == 0 {
                        self.runnable.push_back(of);
                    }
                }
            },
        }
    }

    fn on_drive(&mut self, drive: usize, call: impl FnOnce(&mut Drive, &mut Vec<Effect>)) {
        let mut effects = std::mem::take(&mut self.effects);
        call(&mut self.drives[drive].lock(), &mut effects);
        for effect in effects.drain(..) {
            match effect {
                Effect::Release(strand) => self.runnable.push_back(strand),
                Effect::Complete { at, ticket } => self.set(at, Event::Complete { drive, ticket }),
            }
        }
        self.effects = effects;
    }
}
