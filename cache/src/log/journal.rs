//! The deltas of all files, and who waits for which.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use loris_interface::{Clock, FileId};

use super::Change;
use super::delta::{Contents, Delta};

/// What it takes to make a file durable.
#[derive(PartialEq)]
pub(super) enum Need {
    Nothing,
    /// The end of the record or commit in flight.
    Patience,
    Record,
    Checkpoint,
}

/// The files whose changes are on their way to the devices.
enum InFlight {
    /// In order of id.
    Files(Vec<FileId>),
    All,
}

pub(crate) struct Journal {
    deltas: BTreeMap<FileId, Delta>,
    /// The files whose delta has a structure.
    entangled: BTreeSet<FileId>,
    /// The files that a sync waits for.
    wanted: BTreeSet<FileId>,
    /// The files whose contents a record since the last cut has carried.
    contents_logged: BTreeSet<FileId>,
    in_flight: Option<InFlight>,
    /// Some change has no delta, so nothing can be logged before the next checkpoint.
    incomplete: bool,
    /// Some changes are durable in the log alone.
    logged: bool,
    memory_bytes: u64,
    memory_bytes_max: u64,
    /// When the first change since the last cut was made.
    pub(crate) changed_since: Option<Duration>,
    /// When the last change was made, unless a cut or the pause after it has seen to it.
    pub(super) last_change: Option<Duration>,
    /// Someone waits for the next change, in order to wait for a pause.
    pub(super) rings_on_change: bool,
}

impl Journal {
    pub(crate) fn new(memory_bytes_max: u64) -> Self {
        Self {
            deltas: BTreeMap::new(),
            entangled: BTreeSet::new(),
            wanted: BTreeSet::new(),
            contents_logged: BTreeSet::new(),
            in_flight: None,
            incomplete: false,
            logged: false,
            memory_bytes: 0,
            memory_bytes_max,
            changed_since: None,
            last_change: None,
            rings_on_change: false,
        }
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        self.memory_bytes
    }

    /// Notes the time of a change.
    pub(crate) fn touch(&mut self, clock: &dyn Clock) {
        let now = clock.now();
        self.changed_since.get_or_insert(now);
        self.last_change = Some(now);
        if std::mem::take(&mut self.rings_on_change) {
            clock.ring();
        }
    }

    /// Each file that has changed, with the bytes written to it. `None` if only a checkpoint will do.
    pub(super) fn written_bytes(&self) -> Option<Vec<(FileId, u64)>> {
        let written = |delta: &Delta| delta.contents.as_ref().map_or(0, Contents::written_bytes);
        (!self.incomplete).then(|| self.deltas.iter().map(|(file, delta)| (*file, written(delta))).collect())
    }

    /// Adds a change, made by a transaction on `file` `alone` or on several files.
    pub(crate) fn note(&mut self, file: FileId, change: Change, alone: bool) {
        if self.incomplete {
            return;
        }
        // Later records may spend the room that this frees, so replay must free it too.
        let alone = alone && !(change.frees_room() && self.contents_logged.contains(&file));
        self.edit(file, |delta| delta.apply(file, change, alone));
        if self.memory_bytes > self.memory_bytes_max {
            self.give_up();
        }
    }

    fn edit<T>(&mut self, file: FileId, edit: impl FnOnce(&mut Delta) -> T) -> T {
        let weight = |delta: &Delta| if delta.is_empty() { 0 } else { delta.memory_bytes() };
        let delta = self.deltas.entry(file).or_default();
        let (old_bytes, was_entangled) = (weight(delta), delta.structure.is_some());
        let outcome = edit(delta);
        self.memory_bytes = self.memory_bytes - old_bytes + weight(delta);
        match (was_entangled, delta.structure.is_some()) {
            (false, true) => drop(self.entangled.insert(file)),
            (true, false) => drop(self.entangled.remove(&file)),
            _ => {}
        }
        if delta.is_empty() {
            self.deltas.remove(&file);
        }
        outcome
    }

    /// Stops keeping deltas: the next sync is a checkpoint.
    pub(crate) fn give_up(&mut self) {
        self.incomplete = true;
        self.deltas.clear();
        self.entangled.clear();
        self.memory_bytes = 0;
    }

    /// What `file` needs, given whether the log is redundant enough for it. If a record, the next
    /// one will carry it.
    pub(super) fn want(&mut self, file: FileId, covered: bool) -> Need {
        let changed = self.deltas.contains_key(&file);
        let in_flight = match &self.in_flight {
            Some(InFlight::Files(files)) => files.binary_search(&file).is_ok(),
            Some(InFlight::All) => true,
            None => false,
        };
        // A record for another file may have carried this one's changes.
        if self.incomplete || (!covered && (changed || self.logged)) {
            Need::Checkpoint
        } else if changed {
            self.wanted.insert(file);
            Need::Record
        } else if in_flight {
            Need::Patience
        } else {
            Need::Nothing
        }
    }

    pub(super) fn is_wanted(&self, file: FileId) -> bool {
        self.wanted.contains(&file)
    }

    pub(super) fn is_incomplete(&self) -> bool {
        self.incomplete
    }

    /// Takes out what the next record must carry, in order of id. Unless [`Self::appended`] follows,
    /// [`Self::give_up`] must.
    pub(super) fn take_record(&mut self) -> Vec<(FileId, Delta)> {
        let wanted = std::mem::take(&mut self.wanted);
        let files: Vec<FileId> = self.entangled.union(&wanted).copied().collect();
        let take = |file: FileId, delta: &mut Delta| {
            if !delta.whole && !wanted.contains(&file) {
                return Delta { structure: delta.structure.take(), ..Delta::default() };
            }
            delta.entangle();
            std::mem::take(delta)
        };
        let deltas: Vec<_> =
            files.iter().map(|&file| (file, self.edit(file, |delta| take(file, delta)))).collect();
        self.contents_logged
            .extend(deltas.iter().filter(|(_, delta)| delta.contents.is_some()).map(|(file, _)| file));
        (self.in_flight, self.logged) = (Some(InFlight::Files(files)), true);
        deltas
    }

    pub(super) fn appended(&mut self) {
        self.in_flight = None;
    }

    /// A cut has taken every change. Returns the deltas, to be freed once the gate is open.
    pub(crate) fn cut(&mut self) -> impl Sized + use<> {
        let old = std::mem::replace(self, Self::new(self.memory_bytes_max));
        let files = || InFlight::Files(old.deltas.keys().copied().collect());
        self.in_flight = Some(if old.incomplete { InFlight::All } else { files() });
        (self.logged, self.rings_on_change) = (old.logged, old.rings_on_change);
        old
    }

    pub(crate) fn committed(&mut self) {
        (self.in_flight, self.logged) = (None, false);
    }
}
