//! Calls into the policies. No device is read or written under a policy's lock.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{FileType, Result};
use parking_lot::Mutex;

use super::fallback::Fallback;
use super::{Instance, Policies};
use crate::catalog::{Catalog, Inherited, POOL_NUMBER, PolicyId};
use crate::checkpoint::Changing;
use crate::error::PoolError;
use crate::index::ranges::{ALL_BLOCKS, SPANS_BATCH, Span, bytes_of};
use crate::index::record::Record;
use crate::ledger::Depth;
use crate::plugin::{Destination, Event, Policy, PoolView, Proposals, Refusal, Tier, Write};
use crate::report::PolicyStatus;
use crate::volumes::OpenFile;

const SAVED_BYTES_MAX: usize = 4 << 20;

fn saved_key(policy: PolicyId) -> Vec<u8> {
    [&b"policy"[..], &policy.0.to_be_bytes()].concat()
}

impl Policies {
    pub(crate) fn check_spec(&self, spec: &str) -> Result<(), PoolError> {
        Catalog::check_spec(spec, &self.registry, &self.context)
    }

    /// In a pool of one tier there is nothing to decide, and no policy runs.
    fn have_a_choice(&self) -> bool {
        self.roster.slowest() != Tier::FASTEST
    }

    fn instance(&self, policy: PolicyId) -> Arc<Mutex<Instance>> {
        if let Some(instance) = self.instances.read().get(&policy) {
            return instance.clone();
        }
        let mut instance = Instance::build(&self.registry, self.catalog.get().spec(policy), &self.context);
        if let Ok(Some(saved)) = self.volumes.meta_index().attribute(POOL_NUMBER, &saved_key(policy)) {
            instance.call(|policy| policy.restore(&saved));
        }
        self.instances.write().entry(policy).or_insert_with(|| Arc::new(Mutex::new(instance))).clone()
    }

    pub(crate) fn call<T>(&self, policy: PolicyId, call: impl FnMut(&mut dyn Policy) -> T) -> T {
        self.instance(policy).lock().call(call)
    }

    /// Calls a hook that may propose, and queues what it does. Returns whether that was anything.
    pub(super) fn consult(
        &self,
        policy: PolicyId,
        mut hook: impl FnMut(&mut dyn Policy, &PoolView, &mut Proposals),
    ) -> bool {
        let (view, mut proposals, mut queued) = (self.view(), Proposals::default(), false);
        self.call(policy, |policy| hook(policy, &view, &mut proposals));
        for proposal in proposals.take() {
            let Err(why) = self.submit(policy, &proposal) else {
                queued = true;
                continue;
            };
            if why == Refusal::Nonsense {
                self.instance(policy).lock().count_nonsense("it proposes moves that make no sense");
            }
            let event = Event::refused(proposal, why);
            self.call(policy, |policy| policy.notice(&event, &view));
        }
        queued
    }

    fn running(&self) -> Vec<PolicyId> {
        self.instances.read().keys().copied().collect()
    }

    /// Gives every policy a chance to propose.
    pub(crate) fn tick(&self) {
        for policy in self.running() {
            self.consult(policy, |policy, view, proposals| policy.tick(view, proposals));
        }
    }

    pub(crate) fn notify(&self, policy: PolicyId, event: &Event) {
        let view = self.view();
        self.call(policy, |policy| policy.notice(event, &view));
    }

    /// The policy that sees this file: none if it is pinned or metadata.
    pub(crate) fn governor(&self, file: &OpenFile, record: &Record) -> Option<PolicyId> {
        let governed = record.file_type == FileType::Data && self.have_a_choice();
        let inherited = governed.then(|| self.inheritance.of(file).ok()).flatten()?;
        inherited.pin.is_none().then(|| inherited.policy(&self.catalog.get(), record.size))
    }

    /// Where a write goes. The answer names at least one tier, and only tiers that exist.
    pub(crate) fn place(&self, inherited: &Inherited, write: &Write) -> Destination {
        if let Some(tier) = inherited.pin.or((!self.have_a_choice()).then_some(Tier::FASTEST)) {
            return Destination::on(tier);
        }
        let view = self.view();
        let instance = self.instance(inherited.policy(&self.catalog.get(), write.file.size));
        let mut instance = instance.lock();
        let destination = instance.call(|policy| policy.place(write, &view));
        if destination.bytes > 0 && destination.tiers.slowest().is_some_and(|tier| tier <= view.slowest()) {
            return destination;
        }
        instance.count_nonsense("it sends writes to tiers that do not exist");
        Fallback.place(write, &view)
    }

    pub(crate) fn notice_deletion(&self, file: &OpenFile, record: &Record) {
        self.traffic.forget(file.id);
        self.stash.forget(file.id, &ALL_BLOCKS);
        if let Some(policy) = self.governor(file, record).filter(|_| record.stamp != 0) {
            self.notify(policy, &Event::gone(file.id));
        }
    }

    pub(crate) fn notice_discard(&self, file: &OpenFile, record: &Record, range: Range<u64>) {
        if let Some(policy) = self.governor(file, record) {
            self.notify(policy, &Event::discarded(record.view(file.id), range));
        }
    }

    /// Takes a file from one policy, and shows it to the one that has it now.
    pub(crate) fn hand_over(&self, file: &OpenFile, record: &Record, from: PolicyId) {
        if self.have_a_choice() {
            self.notify(from, &Event::gone(file.id));
        }
        if self.introduce(file, record, 0, None).is_ok_and(|rest| rest.is_some()) {
            self.request_introductions();
        }
    }

    /// Tells a file's policy of a batch of its ranges above the slowest tier, from `block` on:
    /// all, or those of one copy. Returns where to go on.
    pub(crate) fn introduce(
        &self,
        file: &OpenFile,
        record: &Record,
        block: u64,
        slot: Option<u8>,
    ) -> Result<Option<u64>> {
        let Some(policy) = self.governor(file, record) else { return Ok(None) };
        let spans = file.index().spans(file.id.number, block..ALL_BLOCKS.end, SPANS_BATCH)?;
        for Span { blocks, holding } in &spans {
            let first_fast =
                record.copies(holding.current()).find(|copy| copy.layout.tier != self.roster.slowest());
            if first_fast.is_some_and(|copy| slot.is_none_or(|slot| slot == copy.slot)) {
                let tiers = record.tiers(holding.current());
                self.notify(policy, &Event::resident(record.view(file.id), bytes_of(blocks), tiers));
            }
        }
        Ok(spans.last().map(|span| span.blocks.end).filter(|&end| end < ALL_BLOCKS.end))
    }

    /// Asks for a walk that tells the policies all that the fast tiers hold.
    pub(crate) fn request_introductions(&self) {
        self.want_introductions.store(true, SeqCst);
    }

    /// Whether one has been asked for since the last call.
    pub(crate) fn take_request_for_introductions(&self) -> bool {
        self.want_introductions.swap(false, SeqCst)
    }

    pub(crate) fn start(&self) {
        if self.have_a_choice() {
            self.instance(self.catalog.get().policy);
            self.request_introductions();
        }
    }

    /// Stores what each has learned, if there is room for it.
    pub(crate) fn save(&self, guard: &Changing<'_>) -> Result<()> {
        let index = self.volumes.meta_index();
        for policy in self.running() {
            let (key, saved) = (saved_key(policy), self.call(policy, |policy| policy.save()));
            if (1..=SAVED_BYTES_MAX).contains(&saved.len())
                && let Ok(_room) = self.ledger.reserve(Depth::Growth, saved.len() as u64)
                && index.attribute(POOL_NUMBER, &key)?.as_ref() != Some(&saved)
            {
                self.checkpointer.touch();
                self.checkpointer.or_halt(index.set_attribute(guard, POOL_NUMBER, &key, Some(&saved)))?;
            }
        }
        Ok(())
    }

    pub(crate) fn statuses(&self) -> Vec<PolicyStatus> {
        let (catalog, view) = (self.catalog.get(), self.view());
        let status = |id| {
            let gauges = self
                .call(id, |policy| policy.gauges(&view))
                .into_iter()
                .filter(|(_, value)| value.is_finite());
            let gauges = gauges.map(|(name, value)| (name.to_owned(), value)).collect();
            let set_aside = self.instance(id).lock().why_set_aside();
            PolicyStatus { spec: catalog.spec(id).to_owned(), set_aside, gauges }
        };
        self.running().into_iter().map(status).collect()
    }
}
