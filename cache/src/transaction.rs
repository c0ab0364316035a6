//! Transactions: each holds the gate, so checkpoints and log records fall between them.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use loris_interface::{Error, FileId, FileType, Intent, Result, Urgency, VolumeId};
use parking_lot::{ArcMutexGuard, ArcRwLockReadGuard, ArcRwLockWriteGuard, RawMutex, RawRwLock};

use crate::Cache;
use crate::blocks::{around, check_size, length};
use crate::log::Change;
use crate::memory::Slot;

#[expect(dead_code, reason = "the guards work by being held")]
enum Hold {
    Shared(ArcRwLockReadGuard<RawRwLock, ()>),
    Exclusive(ArcRwLockWriteGuard<RawRwLock, ()>, ArcMutexGuard<RawMutex, ()>),
}

struct Transaction {
    /// The address of its cache's gate, which `_hold` keeps from being reused.
    cache: usize,
    _hold: Hold,
    /// The volume that was found writable, and stays so while the gate is held.
    volume: Option<VolumeId>,
    /// The only file that it changes, if there is just one.
    alone: Option<FileId>,
    /// What the store has set aside for its metadata.
    admitted: u64,
    promise: Option<(Arc<Slot>, Range<u64>)>,
}

thread_local! {
    /// At most one for each cache.
    static OPEN: RefCell<Vec<Transaction>> = const { RefCell::new(Vec::new()) };
}

/// Ends a transaction even if the change within it panics.
struct Ending<'a>(&'a Cache);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.end_transaction();
    }
}

impl Cache {
    fn address(&self) -> usize {
        Arc::as_ptr(&self.gate).addr()
    }

    fn current<T>(&self, visit: impl FnOnce(&mut Transaction) -> T) -> Option<T> {
        OPEN.with_borrow_mut(|open| open.iter_mut().find(|open| open.cache == self.address()).map(visit))
    }

    pub(crate) fn in_transaction(&self) -> bool {
        self.current(|_| ()).is_some()
    }

    /// Waiting for the gate while holding it would never end.
    pub(crate) fn check_outside_transaction(&self) -> Result<()> {
        if self.in_transaction() { Err(Error::Invalid("this thread has a transaction open")) } else { Ok(()) }
    }

    /// Whether this thread's transaction has found `volume` writable.
    pub(crate) fn announces(&self, volume: VolumeId) -> bool {
        self.current(|transaction| transaction.volume == Some(volume)) == Some(true)
    }

    /// Runs `change` in this thread's transaction, or else in one of its own.
    pub(crate) fn within<T>(&self, intent: Intent, change: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.in_transaction() {
            return change();
        }
        self.begin_transaction(intent)?;
        let _ending = Ending(self);
        change()
    }

    pub(crate) fn begin_transaction(&self, intent: Intent) -> Result<()> {
        self.check_outside_transaction()?;
        self.check_running()?;
        // All that may be slow comes before the gate, where it holds up no one else.
        match intent {
            Intent::Write(file, _) => self.throttle(Some(file))?,
            Intent::Add(..) | Intent::Remove(_) => self.throttle(None)?,
            _ => {}
        }
        if self.store.urgency() == Urgency::Now {
            self.checkpoint()?;
        }
        let transaction = match intent {
            Intent::Write(file, range) => self.begin_write(file, range)?,
            Intent::Update(file) | Intent::Remap(file) => {
                self.with_room(|| self.enter(&intent, file.volume, Some(file)))?
            }
            Intent::Add(volume, _) | Intent::Remove(volume) => {
                self.with_room(|| self.enter(&intent, volume, None))?
            }
            Intent::Exclusive | Intent::AddVolume { .. } => {
                self.with_room(|| self.begin_exclusive(&intent))?
            }
            _ => return Err(Error::Invalid("the cache does not know this kind of transaction")),
        };
        OPEN.with_borrow_mut(|open| open.push(transaction));
        Ok(())
    }

    fn enter(&self, intent: &Intent, volume: VolumeId, alone: Option<FileId>) -> Result<Transaction> {
        let _hold = Hold::Shared(self.gate.read_arc());
        let admitted = self.admit(intent)?;
        Ok(Transaction { cache: self.address(), _hold, volume: Some(volume), alone, admitted, promise: None })
    }

    fn begin_write(&self, file: FileId, range: Range<u64>) -> Result<Transaction> {
        let slot = self.table.slot(file);
        let file_type = self.load(&slot)?.1;
        let intent = Intent::Write(file, range.clone());
        if range.is_empty() {
            return self.with_room(|| self.enter(&intent, file.volume, Some(file)));
        }
        check_size(range.end)?;
        let blocks = around(&range);
        if file_type == FileType::Metadata {
            return self
                .with_room(|| self.enter(&Intent::Add(file.volume, length(&blocks)), file.volume, None));
        }
        // A file that takes no writes says so, whatever else is wrong with it.
        let refusal = |error| self.store.check_writable(file.volume).err().unwrap_or(error);
        self.fetch_margins(&slot, &range).map_err(refusal)?;
        self.with_room(|| {
            let transaction = self.enter(&intent, file.volume, Some(file))?;
            self.promise(&slot, &blocks).inspect_err(|_| self.discharge(transaction.admitted))?;
            Ok(Transaction { promise: Some((slot.clone(), blocks.clone())), ..transaction })
        })
    }

    fn promise(&self, slot: &Slot, blocks: &Range<u64>) -> Result<()> {
        let (mut state, _) = self.load(slot)?;
        if let Err(refusal) = self.reserve(&mut state, blocks) {
            self.release(&mut state, blocks.clone());
            return Err(refusal);
        }
        state.promised.push(blocks.clone());
        Ok(())
    }

    fn begin_exclusive(&self, intent: &Intent) -> Result<Transaction> {
        self.write_back_all()?;
        let durability = self.durability.lock_arc();
        let _hold = Hold::Exclusive(self.gate.write_arc(), durability);
        self.write_back_all()?;
        let admitted = self.admit(intent)?;
        Ok(Transaction { cache: self.address(), _hold, volume: None, alone: None, admitted, promise: None })
    }

    pub(crate) fn end_transaction(&self) {
        let own = OPEN.with_borrow_mut(|open| {
            open.iter().position(|open| open.cache == self.address()).map(|own| open.swap_remove(own))
        });
        let Some(transaction) = own else { return };
        if std::thread::panicking() {
            self.stop("an operation was left half done by a panic");
        }
        self.discharge(transaction.admitted);
        if let Some((slot, blocks)) = &transaction.promise {
            let mut state = self.table.lock(slot);
            state.withdraw_promise(blocks);
            self.release(&mut state, blocks.clone());
        }
    }

    /// Tells the journal of a change that this thread's transaction has made.
    pub(crate) fn note(&self, file: FileId, change: Change) {
        // A transaction that strays from its one file ties that file to the others.
        let (alone, strayed_from) = self
            .current(|transaction| {
                let strayed_from = transaction.alone.take_if(|alone| *alone != file || change.entangles());
                (transaction.alone.is_some(), strayed_from)
            })
            .unwrap_or((false, None));
        let mut journal = self.journal.lock();
        journal.touch(&*self.clock);
        if let Some(announced) = strayed_from {
            journal.note(announced, Change::DependedOn, false);
        }
        journal.note(file, change, alone);
    }
}
