//! Handing the changed pages to the replicas.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{Error, Progress, Result, VolumeId};

use super::journal::{self, JOURNAL, JOURNAL_BYTES_MAX};
use super::{Batch, Families, Lag, Metadata, ReplicaFiles};
use crate::checkpoint::Exclusive;
use crate::members::{Member, Members, Replica};

/// Past this, a lag ends: 32 MiB.
const BACKLOG_PAGES_MAX: u64 = 8192;

/// Applies `batch` to each of `members` that has a replica, and returns those that had no room.
fn apply<'a>(batch: &Batch, members: impl Iterator<Item = &'a Arc<Member>>) -> Vec<Arc<Member>> {
    let lacks_room = |member: &&Arc<Member>| {
        let filling = member.replica() == Replica::Filling;
        ReplicaFiles::of(member)
            .is_some_and(|replica| member.must_follow(batch.apply(replica, filling)).is_err())
    };
    members.filter(lacks_room).cloned().collect()
}

fn is_fast_replica(members: &Members, member: &Member) -> bool {
    members.is_fast(member) && member.replica().is_whole()
}

impl Metadata {
    /// Hands the fast replicas what has changed, and the others too unless they may lag. They may
    /// if the caller allows it and more than `tolerance` fast ones are left. Returns the length of
    /// the journal, which is zero unless they lag.
    pub(crate) fn settle(
        &self,
        guard: &Exclusive<'_>,
        lag_tolerance: Option<u8>,
        families: Families<'_>,
    ) -> Result<u64> {
        let members = self.roster.members();
        let (mut full, entries) = {
            let pending = self.pending.read();
            let fast = members.iter().filter(|member| is_fast_replica(&members, member));
            (apply(&pending.fresh, fast), journal::entries(&pending.fresh, &pending.backlog)?)
        };
        self.change_pending(|pending| pending.backlog.absorb(std::mem::take(&mut pending.fresh)));
        if full.is_empty()
            && lag_tolerance.is_some_and(|tolerance| self.may_lag(&members, tolerance))
            && let Some(length) = self.extend_journal(&members, &entries)
        {
            return Ok(length);
        }
        let others = members.iter().filter(|member| !is_fast_replica(&members, member));
        full.extend(apply(&self.pending.read().backlog, others));
        self.conclude(guard, &members, &full, families).map(|()| 0)
    }

    fn may_lag(&self, members: &Members, tolerance: u8) -> bool {
        let sound =
            members.replicas().filter(|(member, _)| members.is_fast(member) && member.fault().is_none());
        // The slowest tier alone must be a pool, so its data never gets ahead of its metadata.
        let slow_changed =
            members.online().any(|(member, module)| !members.is_fast(member) && module.changed_bytes() > 0);
        // A fast device without a replica gets the label too, and would outrank the slowest tier's
        // with one that it cannot serve.
        let spare = tolerance.max(members.fast().any(|(member, _)| !member.replica().is_whole()).into());
        let forced = self.must_catch_up.load(SeqCst) || self.checkpointer.involves_everyone();
        !(forced || slow_changed || self.lag_is_over())
            && self.pending_pages().backlog < BACKLOG_PAGES_MAX
            && sound.count() > spare.into()
    }

    /// Returns the journal's new length, or `None` if it cannot take `entries`.
    fn extend_journal(&self, members: &Members, entries: &[u8]) -> Option<u64> {
        let offset = self.lag.lock().journal_bytes;
        let length = offset + entries.len() as u64;
        if !entries.is_empty() {
            *self.lag.lock() = Lag { since: Some(self.lag_start()), journal_bytes: length };
            let fast = members.iter().filter(|member| is_fast_replica(members, member));
            let mut replicas = fast.filter_map(|member| ReplicaFiles::of(member));
            let append = |replica: ReplicaFiles<'_>| replica.write_bytes(JOURNAL, offset, entries).is_ok();
            return (length <= JOURNAL_BYTES_MAX && replicas.all(append)).then_some(length);
        }
        Some(length)
    }

    fn lag_start(&self) -> std::time::Duration {
        self.lag.lock().since.unwrap_or_else(|| self.clock.now())
    }

    /// Ends the lag, once every replica but the `full` ones is up to date.
    fn conclude(
        &self,
        guard: &Exclusive<'_>,
        members: &Members,
        full: &[Arc<Member>],
        families: Families<'_>,
    ) -> Result<()> {
        let follows =
            |member: &Member| member.fault().is_none() && full.iter().all(|full| full.id != member.id);
        for (member, _) in members.online().filter(|(member, _)| member.replica() == Replica::Filling) {
            if follows(member)
                && self.fills.lock().get(&member.id).is_some_and(|fill| fill.is_complete(families))
            {
                member.set_replica(Replica::Whole);
                self.checkpointer.involve_everyone();
            }
        }
        if !members.replicas().any(|(member, _)| follows(member)) {
            self.rescue(guard, members, follows, families)?;
        }
        for member in full {
            tracing::warn!(device = member.name, "a device has no more room for the metadata");
            self.drop_replica(guard, member);
        }
        if std::mem::take(&mut *self.lag.lock()).journal_bytes > 0 {
            for member in members.iter().filter(|member| is_fast_replica(members, member)) {
                let deleted = ReplicaFiles::of(member).map_or(Ok(()), |replica| replica.delete(JOURNAL));
                if member.must_follow(deleted).is_err() {
                    tracing::debug!(device = member.name, "the next lag writes over the old journal");
                }
            }
        }
        self.change_pending(|pending| pending.backlog = Batch::default());
        self.must_catch_up.store(false, SeqCst);
        Ok(())
    }

    /// Makes a whole replica here and now, because none had room. Those that are full still have
    /// every page that is not in the backlog. The ledger never lets it come to this, but format 1 did.
    fn rescue(
        &self,
        guard: &Exclusive<'_>,
        members: &Members,
        follows: impl Fn(&Member) -> bool,
        families: Families<'_>,
    ) -> Result<()> {
        let mut candidates: Vec<_> =
            members.online().map(|(member, _)| member).filter(|m| follows(m)).collect();
        candidates.sort_by_key(|member| Reverse(member.space().free_bytes));
        for member in candidates {
            let fill = || {
                if member.replica() == Replica::None {
                    self.begin_replica(guard, member)?;
                }
                while self.fill_step(guard, member, families, &|| true)? == Progress::Worked {}
                let replica = ReplicaFiles::of(member).ok_or(Error::NoSpace)?;
                self.pending.read().backlog.apply(replica, false)
            };
            if fill().is_ok() {
                member.set_replica(Replica::Whole);
                self.checkpointer.involve_everyone();
                return Ok(());
            }
            self.drop_replica(guard, member);
        }
        Err(Error::Invalid("no working device can take the pool's metadata"))
    }

    /// Gives the whole replicas `volume`, empty or as a clone of `source`. They are up to date.
    pub(crate) fn add_volume(
        &self,
        _: &Exclusive<'_>,
        source: Option<VolumeId>,
        volume: VolumeId,
    ) -> Result<()> {
        debug_assert_eq!(self.pending_pages().fresh + self.pending_pages().backlog, 0);
        for (member, _) in self.roster.members().replicas() {
            let replica = ReplicaFiles::of(member).filter(|replica| replica.is_apart());
            member.must_follow(replica.map_or(Ok(()), |replica| replica.start_volume(source, volume)))?;
        }
        Ok(())
    }

    pub(crate) fn remove_volume(&self, _: &Exclusive<'_>, volume: VolumeId) -> Result<()> {
        self.change_pending(|pending| {
            pending.fresh.forget_volume(volume);
            pending.backlog.forget_volume(volume);
        });
        // The journal still names it.
        self.end_lag();
        self.fills.lock().values_mut().for_each(|fill| fill.forget_volume(volume));
        for member in self.roster.members().iter() {
            let replica = ReplicaFiles::of(member).filter(|replica| replica.is_apart());
            member.must_follow(replica.map_or(Ok(()), |replica| replica.delete_volume(volume)))?;
        }
        Ok(())
    }
}
