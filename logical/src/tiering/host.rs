//! Runs the policies, and keeps the pool safe from them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use loris_interface::{FileType, Result};
use parking_lot::{Mutex, RwLock};

use super::Inherited;
use super::catalog::{Catalog, POOL_NUMBER, PolicyId};
use super::fallback::Fallback;
use crate::index::ranges::ALL_BLOCKS;
use crate::index::record::Record;
use crate::open_files::OpenFile;
use crate::plugin::{Context, Destination, Event, Policy, PoolView, Proposals, Write};
use crate::{PolicyStatus, Pool, PoolError};

const SAVED_BYTES_MAX: usize = 4 << 20;
/// A policy is set aside at this many senseless answers.
const NONSENSE_MAX: u32 = 8;

struct Instance {
    policy: Box<dyn Policy>,
    /// Why [`Fallback`] stands in for it.
    set_aside: Option<String>,
    nonsense: u32,
}

impl Instance {
    fn set_aside(&mut self, why: String) {
        tracing::error!(why, "a policy is set aside");
        let policy = std::mem::replace(&mut self.policy, Box::new(Fallback));
        self.set_aside.get_or_insert(why);
        // Its destructor is the plugin's code too.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(policy)));
    }

    fn call<T>(&mut self, mut call: impl FnMut(&mut dyn Policy) -> T) -> T {
        catch_unwind(AssertUnwindSafe(|| call(&mut *self.policy))).unwrap_or_else(|panic| {
            let text =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            self.set_aside(format!("it panicked: {}", text.unwrap_or("no message")));
            call(&mut Fallback)
        })
    }
}

#[derive(Default)]
pub(super) struct Host(RwLock<BTreeMap<PolicyId, Arc<Mutex<Instance>>>>);

fn saved_key(policy: PolicyId) -> Vec<u8> {
    [&b"policy"[..], &policy.0.to_be_bytes()].concat()
}

impl Pool {
    fn context(&self) -> Context {
        let mut context = Context::default();
        (context.seed, context.statistics_bytes_max) = (self.options.seed, self.options.statistics_bytes_max);
        context
    }

    pub(super) fn check_spec(&self, spec: &str) -> Result<(), PoolError> {
        Catalog::check_spec(spec, &self.options.registry, &self.context())
    }

    fn instance(&self, policy: PolicyId) -> Arc<Mutex<Instance>> {
        if let Some(instance) = self.tiering.host.0.read().get(&policy) {
            return instance.clone();
        }
        let mut instance = Instance { policy: Box::new(Fallback), set_aside: None, nonsense: 0 };
        match catch_unwind(AssertUnwindSafe(|| {
            self.options.registry.build(self.catalog().spec(policy), &self.context())
        })) {
            Ok(Ok(built)) => instance.policy = built,
            Ok(Err(error)) => instance.set_aside(error.to_string()),
            Err(_) => instance.set_aside("it panicked as it was built".to_owned()),
        }
        if let Ok(Some(saved)) = self.meta_index.attribute(POOL_NUMBER, &saved_key(policy)) {
            instance.call(|policy| policy.restore(&saved));
        }
        self.tiering.host.0.write().entry(policy).or_insert_with(|| Arc::new(Mutex::new(instance))).clone()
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
        let instance = self.instance(policy);
        let mut instance = instance.lock();
        // Queued under the policy's lock, so that its next call sees these in the view.
        let (view, mut proposals) = (self.view(), Proposals::default());
        instance.call(|policy| hook(policy, &view, &mut proposals));
        let mut queued = false;
        for proposal in proposals.take() {
            match self.submit(policy, &proposal) {
                Ok(()) => queued = true,
                Err(why) => {
                    if why == crate::plugin::Refusal::Nonsense {
                        Self::count_nonsense(&mut instance, "it proposes moves that make no sense");
                    }
                    let event = Event::refused(proposal, why);
                    instance.call(|policy| policy.notice(&event, &view));
                }
            }
        }
        queued
    }

    fn count_nonsense(instance: &mut Instance, why: &str) {
        instance.nonsense = instance.nonsense.saturating_add(1);
        if instance.nonsense == NONSENSE_MAX {
            instance.set_aside(why.to_owned());
        }
    }

    pub(super) fn running_policies(&self) -> Vec<PolicyId> {
        self.tiering.host.0.read().keys().copied().collect()
    }

    pub(crate) fn notify(&self, policy: PolicyId, event: &Event) {
        let view = self.view();
        self.call(policy, |policy| policy.notice(event, &view));
    }

    /// The policy that sees this file: none if it is pinned or metadata.
    pub(crate) fn governor(&self, file: &OpenFile, record: &Record) -> Option<PolicyId> {
        let inherited = (record.file_type == FileType::Data).then(|| self.inherited(file).ok()).flatten()?;
        inherited.pin.is_none().then(|| inherited.policy(&self.catalog(), record.size))
    }

    /// Where a write goes. The answer names at least one tier, and only tiers that exist.
    pub(crate) fn place(&self, inherited: &Inherited, write: &Write) -> Destination {
        if let Some(tier) = inherited.pin {
            return Destination::on(tier);
        }
        let view = self.view();
        let instance = self.instance(inherited.policy(&self.catalog(), write.file.size));
        let mut instance = instance.lock();
        let destination = instance.call(|policy| policy.place(write, &view));
        if destination.bytes > 0 && destination.tiers.slowest().is_some_and(|tier| tier <= view.slowest()) {
            return destination;
        }
        Self::count_nonsense(&mut instance, "it sends writes to tiers that do not exist");
        Fallback.place(write, &view)
    }

    pub(crate) fn notice_deletion(&self, file: &OpenFile, record: &Record) {
        self.forget_damage(file.id);
        self.tiering.directories.remove(&file.id);
        self.tiering.traffic.forget(file.id);
        self.tiering.stash.forget(file.id, &ALL_BLOCKS);
        if let Some(policy) = self.governor(file, record).filter(|_| record.stamp != 0) {
            self.notify(policy, &Event::gone(file.id));
        }
    }

    pub(crate) fn notice_discard(&self, file: &OpenFile, record: &Record, range: Range<u64>) {
        if record.data_blocks == 0 {
            self.forget_damage(file.id);
        }
        if let Some(policy) = self.governor(file, record) {
            self.notify(policy, &Event::discarded(record.view(file.id), range));
        }
    }

    /// Takes a file from one policy, and shows it to the one that has it now.
    pub(crate) fn hand_over(&self, file: &OpenFile, record: &Record, from: PolicyId) {
        self.notify(from, &Event::gone(file.id));
        if self.introduce(file, record, 0, None).is_ok_and(|rest| rest.is_some()) {
            self.restart_residents();
        }
    }

    pub(crate) fn start_tiering(&self) {
        self.instance(self.catalog().policy);
        self.restart_residents();
    }

    /// The caller holds the gate.
    pub(crate) fn save_policies(&self) -> Result<()> {
        for policy in self.running_policies() {
            let (key, saved) = (saved_key(policy), self.call(policy, |policy| policy.save()));
            let fits = (1..=SAVED_BYTES_MAX).contains(&saved.len())
                && self.admit_metadata_bytes(2 * saved.len() as u64).is_ok();
            if fits && self.meta_index.attribute(POOL_NUMBER, &key)?.as_ref() != Some(&saved) {
                self.touch();
                self.or_halt(self.meta_index.set_attribute(POOL_NUMBER, &key, Some(&saved)))?;
            }
        }
        Ok(())
    }

    pub(crate) fn policy_statuses(&self) -> Vec<PolicyStatus> {
        let (catalog, view) = (self.catalog(), self.view());
        let status = |id| {
            let instance = self.instance(id);
            let mut instance = instance.lock();
            let gauges = instance
                .call(|policy| policy.gauges(&view))
                .into_iter()
                .filter(|(_, value)| value.is_finite());
            let gauges = gauges.map(|(name, value)| (name.to_owned(), value)).collect();
            PolicyStatus { spec: catalog.spec(id).to_owned(), set_aside: instance.set_aside.clone(), gauges }
        };
        self.running_policies().into_iter().map(status).collect()
    }
}
