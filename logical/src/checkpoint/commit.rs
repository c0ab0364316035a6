//! Cutting and committing a checkpoint.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use loris_interface::{DeviceId, Error, LogChain, Module, Result, Task, Urgency};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::label::{Committed, Label, MemberEntry};
use crate::Pool;
use crate::members::{Member, Members};
use crate::metadata::BACKLOG_BYTES_MAX;

/// With less than this left, a device may not get through another delete before a checkpoint.
const RESERVE_BYTES_MIN: u64 = 256 << 10;
const NAME_BYTES_MAX: usize = 400;

/// What the next checkpoint has to do.
#[derive(Default)]
pub(crate) struct Flags {
    /// Something has changed.
    pub(crate) changed: AtomicBool,
    /// Background work waits for it.
    pub(crate) awaited: AtomicBool,
    /// The members have changed, so all of them take part.
    pub(crate) members_changed: AtomicBool,
    /// The anchors must be brought up to date.
    pub(crate) catch_up: AtomicBool,
    /// It is the last before an unmount.
    pub(crate) closing: AtomicBool,
    /// Changes of names and attributes since the last cut, each of which may dirty a directory page.
    pub(crate) edits: AtomicU64,
    /// The number of the checkpoint that changes now belong to.
    pub(crate) open_number: AtomicU64,
    pub(crate) committed_number: AtomicU64,
    pub(crate) epoch: AtomicU64,
    pub(crate) last_stamp: AtomicU64,
    /// When the anchors were first left behind, in nanoseconds, plus one. Zero if they are not.
    pub(crate) lagging_since: AtomicU64,
}

struct Cut {
    label: Label,
    participants: Vec<Arc<Member>>,
    departed: Vec<DeviceId>,
    closing: bool,
    /// Devices that had failed by the time of the cut.
    failures: u8,
}

pub(crate) struct Checkpoints {
    /// As last committed.
    pub(crate) label: Label,
    cut: Option<Cut>,
    random: ChaCha8Rng,
    pub(crate) count: u64,
    pub(crate) last_member: u16,
    /// Devices that have left the pool, and those of them whose leaving is committed.
    pub(crate) departing: Vec<DeviceId>,
    pub(crate) departed: Vec<DeviceId>,
}

impl Checkpoints {
    pub(crate) fn new(label: Label, seed: u64) -> Mutex<Self> {
        // Mixed with the label, so that mounts with one seed still draw different tags.
        let random = ChaCha8Rng::seed_from_u64(seed ^ label.tag);
        let last_member = label.last_member;
        Mutex::new(Self {
            label,
            cut: None,
            random,
            count: 0,
            last_member,
            departing: Vec::new(),
            departed: Vec::new(),
        })
    }
}

fn entry(member: &Member) -> MemberEntry {
    let standing = *member.standing.read();
    MemberEntry {
        id: member.id,
        device: member.device,
        name: member.name[..member.name.floor_char_boundary(NAME_BYTES_MAX)].to_owned(),
        tier: member.tier,
        kind: member.kind,
        duties: standing.duties,
        committed: standing.committed,
        trust: standing.trust,
    }
}

impl Pool {
    /// Notes that the next checkpoint has something to save.
    pub(crate) fn touch(&self) {
        if !self.flags.changed.load(Relaxed) {
            self.flags.changed.store(true, SeqCst);
        }
    }

    /// Asks for a checkpoint at the cache's next background step.
    pub(crate) fn await_checkpoint(&self) {
        self.touch();
        if !self.flags.awaited.swap(true, SeqCst) {
            self.options.clock.ring();
        }
    }

    /// How long the anchors have been behind.
    pub(crate) fn metadata_lag(&self) -> Option<Duration> {
        let since = self.flags.lagging_since.load(Relaxed).checked_sub(1)?;
        Some(self.options.clock.now().saturating_sub(Duration::from_nanos(since)))
    }

    pub(crate) fn start_lagging(&self) {
        let now = self.options.clock.now().as_nanos() as u64 + 1;
        let _ = self.flags.lagging_since.compare_exchange(0, now, Relaxed, Relaxed);
    }

    /// Whether the lag will be at its limit by the time that a checkpoint begun now has ended.
    fn lag_is_over(&self) -> bool {
        self.metadata_lag().is_some_and(|lag| lag + Duration::from_secs(1) >= self.options.metadata_lag_max)
    }

    /// What the anchors, and any other device, may yet have to take of changes already accepted.
    /// Each page is stored twice.
    pub(crate) fn metadata_debt_bytes(&self) -> u64 {
        2 * (self.shelf.metadata.backlog_bytes()
            + self.shelf.dirty_bytes()
            + self.flags.edits.load(Relaxed) * 4096)
    }

    fn anchor_is_tight(&self, members: &Members) -> bool {
        let debt = self.metadata_debt_bytes();
        members
            .anchors()
            .map(|(member, _)| member.space())
            .any(|space| debt > (space.free_bytes + space.reserve_bytes) / 3)
    }

    pub(crate) fn checkpoint_urgency(&self) -> Urgency {
        if self.halted.get().is_some() {
            return Urgency::Clean;
        }
        let members = self.members();
        let mut changed_bytes = self.shelf.dirty_bytes();
        let mut exhausted = false;
        let mut soon = self.flags.awaited.load(Relaxed) || self.lag_is_over();
        for (member, module) in members.online() {
            let space = member.space();
            changed_bytes += module.changed_bytes();
            exhausted |=
                space.free_bytes + space.reserve_bytes < RESERVE_BYTES_MIN && module.changed_bytes() > 0;
            soon |= space.pending_bytes > (3 * space.open_bytes()).max(256 << 10);
        }
        if exhausted
            || changed_bytes > self.options.changed_bytes_max.saturating_mul(2)
            || self.anchor_is_tight(&members)
        {
            Urgency::Now
        } else if soon || changed_bytes > self.options.changed_bytes_max {
            Urgency::Soon
        } else if changed_bytes > 0 || self.flags.changed.load(SeqCst) {
            Urgency::Changed
        } else {
            Urgency::Clean
        }
    }

    /// Whether this checkpoint may leave the anchors behind.
    fn may_lag(&self, members: &Members) -> bool {
        let sound_fast =
            members.fast().filter(|(member, module)| !member.duties().filling && !module.health().failed);
        let slow_changed = members
            .online()
            .any(|(member, module)| member.tier == members.slowest && module.changed_bytes() > 0);
        let forced = self.flags.catch_up.swap(false, SeqCst) || self.flags.members_changed.load(SeqCst);
        !(forced
            || slow_changed
            || self.lag_is_over()
            || self.shelf.metadata.has_spilled()
            || self.anchor_is_tight(members))
            && self.shelf.metadata.backlog_bytes() < BACKLOG_BYTES_MAX
            && sound_fast.count() > self.catalog().tolerance().into()
    }

    /// Brings the anchors up to date, in memory. The caller holds the gate alone.
    pub(crate) fn catch_up(&self) -> Result<()> {
        self.shelf.metadata.catch_up(&self.members())?;
        self.flags.lagging_since.store(0, Relaxed);
        Ok(())
    }

    /// With `keep_log`, the checkpoint changes no file, and the log still applies to it.
    pub(crate) fn cut_checkpoint(&self, keep_log: bool) -> Result<()> {
        let _gate = self.gate.write();
        self.notice_failures();
        self.check_running()?;
        if self.checkpoint_urgency() == Urgency::Clean {
            return Ok(());
        }
        self.or_halt(self.cut_changes(keep_log))
    }

    fn cut_changes(&self, keep_log: bool) -> Result<()> {
        let members = self.members();
        let meta_index_pages = self.flush_indexes()?;
        self.flags.changed.store(false, SeqCst);
        self.flags.awaited.store(false, SeqCst);
        let journal_bytes = self.may_lag(&members).then(|| self.shelf.metadata.journal(&members)).flatten();
        match journal_bytes {
            None => self.catch_up()?,
            Some(0) => {}
            Some(_) => self.start_lagging(),
        }
        self.flags.edits.store(0, Relaxed);
        self.notice_failures();
        let everyone = self.flags.members_changed.swap(false, SeqCst);
        let no_fast = members.fast().next().is_none();
        let takes_part = |member: &Member, module: &dyn Module| {
            everyone
                || module.changed_bytes() > 0
                || member.tier != members.slowest
                || (no_fast && member.duties().anchor)
        };
        let participants = members.online().filter(|(member, module)| takes_part(member, *module));
        let mut cut = {
            let mut checkpoints = self.checkpoints.lock();
            let mut label = Label { parent_tag: checkpoints.label.tag, ..checkpoints.label.clone() };
            if !keep_log {
                label.log_chain = LogChain(checkpoints.random.random());
                label.log_members = self.choose_log_members(&members);
            }
            (label.tag, label.last_member) = (checkpoints.random.random(), checkpoints.last_member);
            Cut {
                label: Label { meta_index_pages, journal_bytes: journal_bytes.unwrap_or(0), ..label },
                participants: participants.map(|(member, _)| member.clone()).collect(),
                departed: std::mem::take(&mut checkpoints.departing),
                failures: self.failures.load(SeqCst),
                closing: self.flags.closing.swap(false, SeqCst),
            }
        };
        cut.label.last_stamp = self.flags.last_stamp.load(Relaxed);
        cut.label.default_tolerance = self.catalog().redundancy.tolerance();
        cut.label.sweep = self.sweep.is_pending();
        cut.label.members = members.iter().map(|member| entry(member)).collect();
        for member in members.iter() {
            member.weakest_cut.store(member.weakest_open.swap(u8::MAX, SeqCst), SeqCst);
        }
        self.prepare(&mut cut);
        self.checkpoints.lock().cut = Some(cut);
        self.check_running()
    }

    /// Runs `call` on every participant that still works, side by side, and takes those that fail out of service.
    fn on_participants<T: Send>(
        &self,
        cut: &Cut,
        call: impl Fn(&dyn Module) -> Result<T> + Sync,
    ) -> Vec<Option<T>> {
        let mut results: Vec<_> = cut.participants.iter().map(|_| None).collect();
        let call = &call;
        let tasks = cut.participants.iter().zip(&mut results).filter_map(|(member, result)| {
            let module = member.online()?;
            Some(Box::new(move || *result = Some(call(module))) as Task<'_>)
        });
        self.options.clock.parallel(tasks.collect());
        let outcomes = cut.participants.iter().zip(results);
        outcomes
            .map(|(member, result)| {
                result?.map_err(|error| self.fail_member(member, &error.to_string())).ok()
            })
            .collect()
    }

    fn prepare(&self, cut: &mut Cut) {
        cut.label.number = self.flags.open_number.fetch_add(1, SeqCst);
        for (member, generation) in
            cut.participants.iter().zip(self.on_participants(cut, |module| module.prepare()))
        {
            let entry = cut.label.members.iter_mut().find(|entry| entry.id == member.id);
            if let Some((entry, generation)) = entry.zip(generation) {
                entry.committed = Committed { generation, tag: cut.label.tag };
            }
        }
    }

    pub(crate) fn commit_checkpoint(&self) -> Result<()> {
        let Some(mut cut) = self.checkpoints.lock().cut.take() else { return self.check_running() };
        self.or_halt(self.commit_cut(&mut cut))?;
        if cut.closing {
            self.or_halt(self.seal(&mut cut))?;
        }
        self.checkpoints.lock().departed.append(&mut cut.departed);
        self.options.clock.ring();
        Ok(())
    }

    fn commit_cut(&self, cut: &mut Cut) -> Result<()> {
        // Each round that is repeated has lost a device, so the rounds are bounded.
        loop {
            self.notice_failures();
            self.check_running()?;
            self.leave_out_failed(&mut cut.label)?;
            let label = cut.label.encode()?;
            let left_out =
                |member: &Member| cut.label.entry(member.device).is_some_and(|entry| entry.trust.is_some());
            let committed = self.on_participants(cut, |module| module.commit(&label));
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
            let mut standing = member.standing.write();
            // One that has failed meanwhile is known by the checkpoint before, and keeps that intact.
            if let (None, Some(module), Some(entry)) =
                (standing.trust, &member.module, cut.label.entry(member.device))
            {
                standing.committed = entry.committed;
                module.release();
            }
        }
        self.members().online().for_each(|(member, _)| member.weakest_cut.store(u8::MAX, SeqCst));
        self.flags.committed_number.store(cut.label.number, SeqCst);
        // A failure since the cut also counts against what was written since.
        self.failures.fetch_sub(std::mem::take(&mut cut.failures), SeqCst);
        let mut checkpoints = self.checkpoints.lock();
        checkpoints.label = cut.label.clone();
        checkpoints.count += 1;
        Ok(())
    }

    /// Records the devices that have failed since the cut, if the checkpoint is whole without them.
    fn leave_out_failed(&self, label: &mut Label) -> Result<()> {
        let (members, slowest) = (self.members(), label.slowest());
        label.epoch = self.flags.epoch.load(SeqCst);
        for entry in label.members.iter_mut().filter(|entry| entry.trust.is_none()) {
            if let Some(standing) = members
                .by_id(entry.id)
                .map(|member| *member.standing.read())
                .filter(|now| now.trust.is_some())
            {
                (entry.trust, entry.committed) = (standing.trust, standing.committed);
            }
        }
        // A fast device that spilled serves only beside an anchor, however far behind that is.
        let holders = || label.members.iter().filter(|entry| entry.trust.is_none() && !entry.duties.filling);
        let anchored = holders().any(|entry| entry.duties.anchor);
        let whole = (anchored && label.journal_bytes == 0)
            || holders().any(|entry| entry.tier != slowest && (anchored || !entry.duties.partial));
        if whole {
            Ok(())
        } else {
            Err(Error::Invalid("a flush failed on the only device with the newest metadata"))
        }
    }

    /// Commits the same state once more. A device that later turns up one checkpoint short then
    /// cannot be mistaken for the victim of a crash, and roll the others back with it.
    fn seal(&self, cut: &mut Cut) -> Result<()> {
        let _gate = self.gate.write();
        if self.checkpoint_urgency() != Urgency::Clean {
            return Ok(());
        }
        self.commit_again(cut)
    }

    /// Records that the pool goes on without some devices, before any block is written.
    ///
    /// One of them may lack the checkpoint that was opened. Until this is recorded, its return
    /// would roll the others back to the checkpoint before, whose blocks must therefore be intact.
    pub(crate) fn commit_absences(&self) -> Result<()> {
        let label = self.checkpoints.lock().label.clone();
        let members = self.members();
        let took_part =
            members.online().filter(|(member, _)| member.standing.read().committed.tag == label.tag);
        let participants = took_part.map(|(member, _)| member.clone()).collect();
        self.commit_again(&mut Cut { label, participants, departed: Vec::new(), closing: false, failures: 0 })
    }

    /// Follows a checkpoint with another that differs only in its label.
    fn commit_again(&self, cut: &mut Cut) -> Result<()> {
        cut.label.parent_tag = cut.label.tag;
        cut.label.tag = self.checkpoints.lock().random.random();
        self.prepare(cut);
        self.commit_cut(cut)
    }
}
