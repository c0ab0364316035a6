//! Where the pages of indexes and directories are kept.
//!
//! A *replica* is a whole copy of them on one device. Changed pages stay in memory until the next
//! cut, which hands them to the replicas on fast devices. Those of the slowest tier may *lag*: what
//! they lack stays in memory too, so that the pool outlives a fast device, and a journal on the fast
//! devices lists it, so that it outlives a crash.
//!
//! A replica that has no room for a page is dropped. The ledger sees to it that some have room.

mod batch;
mod files;
mod fill;
mod journal;
mod settle;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use batch::Batch;
pub(crate) use files::{ReplicaFiles, is_replica_volume, unless_absent};
pub(crate) use fill::Families;
use fill::Fill;
use loris_btree::Page;
use loris_interface::{BLOCK_BYTES, Clock, Error, FileId, Result, VolumeId};
use parking_lot::{Mutex, RwLock};

use crate::checkpoint::{Changing, Checkpointer, Exclusive};
use crate::members::{Member, MemberId, Replica, Roster};

/// Holds the meta index and the journal.
pub(crate) const SYSTEM_VOLUME: VolumeId = VolumeId(0);
const SUSPECTS_MAX: usize = 1024;

/// The changes that some replica has yet to get.
#[derive(Default)]
struct Pending {
    /// On no device.
    fresh: Batch,
    /// On the fast replicas, and older than `fresh`.
    backlog: Batch,
}

/// How many pages, and files to delete, are pending.
#[derive(Clone, Copy)]
pub(crate) struct PendingPages {
    pub(crate) fresh: u64,
    pub(crate) backlog: u64,
}

#[derive(Default)]
struct Lag {
    since: Option<Duration>,
    journal_bytes: u64,
}

pub(crate) struct Metadata {
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    clock: Arc<dyn Clock>,
    lag_max: Duration,
    pending: RwLock<Pending>,
    /// The sizes of `pending`, for those who must not wait for it.
    fresh_pages: AtomicU64,
    backlog_pages: AtomicU64,
    lag: Mutex<Lag>,
    /// The next cut must bring every replica up to date.
    must_catch_up: AtomicBool,
    /// How far each new replica has come. Only those who fill one take this.
    fills: Mutex<BTreeMap<MemberId, Fill>>,
    /// Pages that a read found damaged on one device.
    suspects: Mutex<BTreeSet<(FileId, u64)>>,
}

impl Metadata {
    /// Takes over the metadata of the checkpoint that was opened, whose journal has `journal_bytes`.
    pub(crate) fn open(
        roster: Arc<Roster>,
        checkpointer: Arc<Checkpointer>,
        clock: Arc<dyn Clock>,
        lag_max: Duration,
        journal_bytes: u64,
    ) -> Result<Self> {
        let backlog = journal::read(&roster.members(), journal_bytes)?;
        Ok(Self {
            lag: Mutex::new(Lag { since: (journal_bytes > 0).then(|| clock.now()), journal_bytes }),
            roster,
            checkpointer,
            clock,
            lag_max,
            fresh_pages: 0.into(),
            backlog_pages: backlog.len().into(),
            pending: RwLock::new(Pending { fresh: Batch::default(), backlog }),
            must_catch_up: false.into(),
            fills: Mutex::default(),
            suspects: Mutex::default(),
        })
    }

    pub(crate) fn pending_pages(&self) -> PendingPages {
        PendingPages { fresh: self.fresh_pages.load(Relaxed), backlog: self.backlog_pages.load(Relaxed) }
    }

    fn change_pending<T>(&self, change: impl FnOnce(&mut Pending) -> T) -> T {
        let mut pending = self.pending.write();
        let result = change(&mut pending);
        self.fresh_pages.store(pending.fresh.len(), Relaxed);
        self.backlog_pages.store(pending.backlog.len(), Relaxed);
        result
    }

    /// How long the slowest tier has been behind.
    pub(crate) fn lag(&self) -> Option<Duration> {
        let since = self.lag.lock().since?;
        Some(self.clock.now().saturating_sub(since))
    }

    /// Whether the lag will be at its limit by the time that a checkpoint begun now has ended.
    pub(crate) fn lag_is_over(&self) -> bool {
        self.lag().is_some_and(|lag| lag + Duration::from_secs(1) >= self.lag_max)
    }

    /// Has the next cut bring every replica up to date.
    pub(crate) fn end_lag(&self) {
        self.must_catch_up.store(true, SeqCst);
    }

    /// Whether some replica has yet to hear of a change to this page.
    pub(crate) fn is_pending(&self, file: FileId, block: u64) -> bool {
        let pending = self.pending.read();
        [&pending.fresh, &pending.backlog].iter().any(|batch| batch.get(file, block).is_some())
    }

    pub(crate) fn read(&self, file: FileId, block: u64) -> Result<Arc<Page>> {
        self.find(file, block)?.ok_or(Error::Lost { file, offset: block * BLOCK_BYTES })
    }

    /// `None` for a page that does not exist, as is so for the free pages of an index.
    pub(crate) fn find(&self, file: FileId, block: u64) -> Result<Option<Arc<Page>>> {
        {
            let pending = self.pending.read();
            if let Some(page) = pending.fresh.get(file, block).or_else(|| pending.backlog.get(file, block)) {
                return Ok(page.cloned());
            }
        }
        let mut failure = None;
        for member in self.roster.members().iter() {
            let version = member.replica_version();
            let Some(replica) = ReplicaFiles::of(member).filter(|_| version.0.is_readable()) else {
                continue;
            };
            let found = replica.read(file, block);
            // A replica that was dropped meanwhile may have been anything.
            match (member.replica_version() == version).then_some(found) {
                Some(Ok(Some(page))) => {
                    let mut suspects = failure.map(|_| self.suspects.lock());
                    if let Some(suspects) = suspects.as_mut().filter(|suspects| suspects.len() < SUSPECTS_MAX)
                    {
                        suspects.insert((file, block));
                    }
                    return Ok(Some(page));
                }
                // `Damaged` means lost for good, which it is not while some replica may yet answer.
                Some(Err(Error::Damaged { .. })) if failure.is_some() => {}
                Some(Err(error)) => failure = Some(error),
                Some(Ok(None)) | None => {}
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// The first page from `block` on in which `file` may differ from its version in `other`. No
    /// change to those pages may be pending.
    pub(crate) fn next_difference(&self, file: FileId, other: VolumeId, block: u64) -> Result<Option<u64>> {
        self.ask_replicas(|replica| replica.next_difference(file, other, block))
    }

    /// Replaces a page, or with `None` frees it.
    pub(crate) fn write(&self, _: &Changing<'_>, file: FileId, block: u64, page: Option<Arc<Page>>) {
        self.change_pending(|pending| pending.fresh.write(file, block, page));
    }

    pub(crate) fn delete(&self, _: &Changing<'_>, file: FileId) {
        self.change_pending(|pending| pending.fresh.delete(file));
    }

    /// A page that a read has found damaged.
    pub(crate) fn take_suspect(&self) -> Option<(FileId, u64)> {
        self.suspects.lock().pop_first()
    }

    /// Rewrites one page on the devices where it cannot be read, and returns how many those were.
    pub(crate) fn repair(&self, _: &Changing<'_>, file: FileId, block: u64) -> Result<u64> {
        // A page that has changed since the last cut must not reach a device before the next.
        let is_fresh = || self.pending.read().fresh.get(file, block).is_some();
        let page = self.find(file, block);
        self.suspects.lock().remove(&(file, block));
        if is_fresh() {
            return Ok(0);
        }
        let (Some(page), mut repaired) = (page?, 0) else { return Ok(0) };
        for replica in self.roster.members().replicas().filter_map(|(member, _)| ReplicaFiles::of(member)) {
            if replica.read(file, block).is_err() {
                replica.repair(file, block, &page)?;
                repaired += 1;
            }
        }
        Ok(repaired)
    }

    /// Gives a device of a new pool its replica, which is whole since there is no metadata yet.
    pub(crate) fn found_replica(&self, _: &Exclusive<'_>, member: &Member) -> Result<()> {
        member.set_replica(Replica::Whole);
        ReplicaFiles::of(member).map_or(Ok(()), |replica| replica.add_volume(None, SYSTEM_VOLUME))
    }

    /// Gives up what `member` has of the metadata, and frees its room.
    pub(crate) fn drop_replica(&self, _: &Changing<'_>, member: &Member) {
        let old = member.replica();
        member.set_replica(Replica::None);
        self.checkpointer.involve_everyone();
        let cleared = member.module.as_deref().map(files::clear);
        if matches!(old, Replica::Format1 { .. }) || matches!(cleared, Some(Err(_))) {
            member.note_garbage();
        }
    }
}
