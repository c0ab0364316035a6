//! A policy that stands in front of another and notes what the mover tells it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use loris_logical::plugin::{
    Access, Destination, Event, FileId, Plugin, Policy, PoolView, Proposal, Proposals, Refusal, Registry,
    Write,
};
use parking_lot::Mutex;

pub(crate) const NAME: &str = "under-test";

#[derive(Clone, Default)]
pub(crate) struct Sightings {
    pub(crate) refused: BTreeMap<String, u64>,
    /// The first proposal that was refused as nonsense.
    pub(crate) nonsense: Option<Proposal>,
}

/// A registry whose one policy, [`NAME`], is `spec` of `plugins`.
pub(crate) fn registry(plugins: &Registry, spec: &str, sightings: &Arc<Mutex<Sightings>>) -> Registry {
    let (plugins, spec, sightings) = (plugins.clone(), spec.to_owned(), sightings.clone());
    let mut registry = Registry::default();
    registry.add_policy(Plugin::policy(NAME, "The policy under test", move |setup| {
        Ok(Spy { policy: plugins.build(&spec, setup.context())?, sightings: sightings.clone() })
    }));
    registry
}

struct Spy {
    policy: Box<dyn Policy>,
    sightings: Arc<Mutex<Sightings>>,
}

#[deny(clippy::missing_trait_methods, reason = "a default would hide the policy's own method")]
impl Policy for Spy {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        self.policy.place(write, pool)
    }

    fn read_around(&mut self, read: &Access, pool: &PoolView) -> Range<u64> {
        self.policy.read_around(read, pool)
    }

    fn observe(&mut self, access: &Access, pool: &PoolView, proposals: &mut Proposals) {
        self.policy.observe(access, pool, proposals);
    }

    fn notice(&mut self, event: &Event, pool: &PoolView) {
        if let Event::Refused { proposal, why, .. } = event {
            let mut sightings = self.sightings.lock();
            *sightings.refused.entry(format!("{why:?}")).or_default() += 1;
            if *why == Refusal::Nonsense {
                sightings.nonsense.get_or_insert_with(|| proposal.clone());
            }
        }
        self.policy.notice(event, pool);
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        self.policy.tick(pool, proposals);
    }

    fn heat(&self, file: FileId) -> Option<f64> {
        self.policy.heat(file)
    }

    fn gauges(&self, pool: &PoolView) -> Vec<(&'static str, f64)> {
        self.policy.gauges(pool)
    }

    fn save(&self) -> Vec<u8> {
        self.policy.save()
    }

    fn restore(&mut self, saved: &[u8]) {
        self.policy.restore(saved);
    }
}
