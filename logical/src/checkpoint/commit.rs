//! Cutting and committing a checkpoint.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use loris_interface::{DeviceId, Error, LogChain, Module, Progress, Result, Task};
use rand::Rng;

use super::label::Label;
use super::{Checkpointer, Exclusive, log};
use crate::members::{Committed, Member, MemberEntry};

/// What the rest of the pool has to say in a label.
pub(crate) struct Summary {
    pub(crate) meta_index_pages: u32,
    /// Zero if every replica of the metadata is up to date.
    pub(crate) journal_bytes: u64,
    /// That of the default redundancy, and that of the most redundant file.
    pub(crate) default_tolerance: u8,
    pub(crate) tolerance: u8,
    /// The sweep has work to do that no volume's record shows.
    pub(crate) sweep: bool,
    /// The checkpoint changes no file, so the intent log still applies to it.
    pub(crate) keeps_log: bool,
}

pub(super) struct Cut {
    label: Label,
    participants: Vec<Arc<Member>>,
    departed: Vec<DeviceId>,
    closing: bool,
    /// Devices that had failed by the time of the cut.
    failures: u8,
}

impl Checkpointer {
    /// Fixes the contents of the next checkpoint: what the devices have once `save` has handed them
    /// all that is in memory.
    pub(crate) fn cut(&self, _: &Exclusive<'_>, save: impl FnOnce() -> Result<Summary>) -> Result<()> {
        self.changed.store(false, SeqCst);
        self.awaited.store(false, SeqCst);
        let summary = self.or_halt(save())?;
        self.notice_failures();
        let members = self.roster.members();
        // A label on the slowest tier says that its metadata is up to date. So if a device has
        // failed since `save` chose to lag, that is left for the next checkpoint to tell everyone.
        let everyone = summary.journal_bytes == 0 && self.members_changed.swap(false, SeqCst);
        let no_fast = summary.journal_bytes == 0 && members.fast().next().is_none();
        let takes_part = |member: &Member, module: &dyn Module| {
            everyone
                || module.changed_bytes() > 0
                || members.is_fast(member)
                || (no_fast && member.replica().is_whole())
        };
        let participants = members.online().filter(|(member, module)| takes_part(member, *module));
        let participants: Vec<_> = participants.map(|(member, _)| member.clone()).collect();

        members.iter().for_each(|member| member.note_cut());
        let entry = |member: &Arc<Member>| {
            let entry = member.entry();
            // The metadata has as many copies as the most redundant file.
            MemberEntry { spare: entry.spare.min(summary.tolerance), ..entry }
        };
        let mut cut = {
            let mut state = self.state.lock();
            let mut label = Label {
                parent_tag: state.label.tag,
                members: members.iter().map(entry).collect(),
                last_member: members.last_id,
                meta_index_pages: summary.meta_index_pages,
                journal_bytes: summary.journal_bytes,
                last_stamp: self.last_stamp.load(Relaxed),
                default_tolerance: summary.default_tolerance,
                sweep: summary.sweep,
                ..state.label.clone()
            };
            if !summary.keeps_log {
                label.log_chain = LogChain(state.random.random());
                label.log_members = log::choose_members(&members, summary.tolerance);
            }
            label.tag = state.random.random();
            Cut {
                label,
                participants,
                departed: std::mem::take(&mut state.departing),
                failures: self.failures.load(SeqCst),
                closing: std::mem::take(&mut state.closing),
            }
        };
        self.prepare(&mut cut);
        self.state.lock().cut = Some(cut);
        self.check_running()
    }

    /// Runs `call` on every participant that still works, side by side, and takes those that fail out of service.
    fn on_participants<T: Send>(
        &self,
        participants: &[Arc<Member>],
        call: impl Fn(&dyn Module) -> Result<T> + Sync,
    ) -> Vec<Option<T>> {
        let mut results: Vec<_> = participants.iter().map(|_| None).collect();
        let call = &call;
        let tasks = participants.iter().zip(&mut results).filter_map(|(member, result)| {
            let module = member.online()?;
            Some(Box::new(move || *result = Some(call(module))) as Task<'_>)
        });
        self.clock.parallel(tasks.collect());
        let outcomes = participants.iter().zip(results);
        outcomes
            .map(|(member, result)| {
                result?.map_err(|error| self.fail_member(member, &error.to_string())).ok()
            })
            .collect()
    }

    fn prepare(&self, cut: &mut Cut) {
        cut.label.number = self.open_number.fetch_add(1, SeqCst);
        for (member, generation) in
            cut.participants.iter().zip(self.on_participants(&cut.participants, |module| module.prepare()))
        {
            let entry = cut.label.members.iter_mut().find(|entry| entry.id == member.id);
            if let Some((entry, generation)) = entry.zip(generation) {
                entry.committed = Committed { generation, tag: cut.label.tag };
            }
        }
    }

    /// Makes the cut durable. `is_clean` tells whether nothing has changed since.
    pub(crate) fn commit(&self, is_clean: impl FnOnce() -> bool) -> Result<()> {
        let Some(mut cut) = self.state.lock().cut.take() else { return self.check_running() };
        self.or_halt(self.commit_cut(&mut cut))?;
        if cut.closing {
            self.or_halt(self.seal(&mut cut, is_clean))?;
            for (_, module) in self.roster.members().online() {
                while module.return_space().is_ok_and(|progress| progress == Progress::Worked) {}
            }
        }
        self.state.lock().departed.append(&mut cut.departed);
        self.clock.ring();
        Ok(())
    }

    fn commit_cut(&self, cut: &mut Cut) -> Result<()> {
        let spares: Vec<_> = cut.label.members.iter().map(|entry| entry.spare).collect();
        // Each round that is repeated has lost a device, so the rounds are bounded.
        loop {
            self.notice_failures();
            self.check_running()?;
            self.leave_out_failed(&mut cut.label)?;
            // A device that has failed may have had the other copy.
            let failures = self.failures.load(SeqCst);
            for (entry, spare) in cut.label.members.iter_mut().zip(&spares) {
                entry.spare = spare.saturating_sub(failures);
            }
            let label = cut.label.encode()?;
            let left_out =
                |member: &Member| cut.label.entry(member.device).is_some_and(|entry| entry.trust.is_some());
            // Recovery goes on without one device that lacks a checkpoint, and must then bring it up to
            // date. With the fast devices last, a power cut seldom leaves just one without it.
            let may_go_on = cut.label.members.iter().any(|entry| entry.spare > 0);
            let is_last = |member: &Arc<Member>| may_go_on && member.tier != cut.label.slowest();
            let (last, first) = cut.participants.split_at(cut.participants.partition_point(is_last));
            let [first, last] =
                [first, last].map(|some| self.on_participants(some, |module| module.commit(&label)));
            let committed = last.into_iter().chain(first);
            if cut
                .participants
                .iter()
                .zip(committed)
                .all(|(member, committed)| committed.is_some() || left_out(member))
            {
                break;
            }
        }
        for member in &cut.participants {
            if let Some(entry) = cut.label.entry(member.device) {
                member.release(entry.committed);
            }
        }
        self.roster.members().online().for_each(|(member, _)| member.note_commit());
        self.committed_number.store(cut.label.number, SeqCst);
        // A failure since the cut also counts against what was written since.
        self.failures.fetch_sub(std::mem::take(&mut cut.failures), SeqCst);
        let mut state = self.state.lock();
        state.label = cut.label.clone();
        state.count += 1;
        Ok(())
    }

    /// Records the devices that have failed since the cut, if the checkpoint is whole without them.
    fn leave_out_failed(&self, label: &mut Label) -> Result<()> {
        let (members, slowest) = (self.roster.members(), label.slowest());
        label.epoch = self.epoch.load(SeqCst);
        for entry in label.members.iter_mut().filter(|entry| entry.trust.is_none()) {
            if let Some((committed, trust @ Some(_))) = members.by_id(entry.id).map(|member| member.history())
            {
                (entry.trust, entry.committed) = (trust, committed);
            }
        }
        // A fast device with gaps serves only beside a whole replica, however far behind that is.
        let holders =
            || label.members.iter().filter(|entry| entry.trust.is_none() && entry.replica.is_readable());
        let whole = holders().any(|entry| entry.replica.is_whole())
            && holders().any(|entry| entry.tier != slowest || label.journal_bytes == 0);
        if whole {
            Ok(())
        } else {
            Err(Error::Invalid("a flush failed on the only device with the newest metadata"))
        }
    }

    /// Commits the same state once more. A device that later turns up one checkpoint short then
    /// cannot be mistaken for the victim of a crash, and roll the others back with it.
    fn seal(&self, cut: &mut Cut, is_clean: impl FnOnce() -> bool) -> Result<()> {
        let _gate = self.gate.write();
        if !is_clean() {
            return Ok(());
        }
        self.commit_again(cut)
    }

    /// Records that the pool goes on without some devices, before any block is written.
    ///
    /// One of them may lack the checkpoint that was opened. Until this is recorded, its return
    /// would roll the others back to the checkpoint before, whose blocks must therefore be intact.
    pub(crate) fn commit_absences(&self) -> Result<()> {
        self.epoch.fetch_add(1, SeqCst);
        let label = self.state.lock().label.clone();
        let members = self.roster.members();
        let took_part = members.online().filter(|(member, _)| member.history().0.tag == label.tag);
        let participants = took_part.map(|(member, _)| member.clone()).collect();
        self.commit_again(&mut Cut { label, participants, departed: Vec::new(), closing: false, failures: 0 })
    }

    /// Follows a checkpoint with another that differs only in its label.
    fn commit_again(&self, cut: &mut Cut) -> Result<()> {
        cut.label.parent_tag = cut.label.tag;
        // Going back from it loses nothing.
        cut.label.members.iter_mut().for_each(|entry| entry.spare = 0);
        cut.label.tag = self.state.lock().random.random();
        self.prepare(cut);
        self.commit_cut(cut)
    }
}
