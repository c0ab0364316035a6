//! A reference policy that knows every request to come.
//!
//! [`schedule`] decides beforehand which data waits for its next use on the SSD, and [`policy`]
//! carries that out through the same mover as any other policy, at the same cost. Choosing the best
//! schedule is NP-hard and this one is greedy, so the oracle is a yardstick and not a proven bound.

mod policy;
mod ranges;
mod schedule;

use std::sync::Arc;

use loris_logical::plugin::{Plugin, Registry};
use parking_lot::Mutex;

use self::policy::{Foresight, Oracle};
use crate::run::Follower;
use crate::workload::{Plan, Workload};
use crate::{Hardware, Result};

/// What users call it.
pub(crate) const NAME: &str = "oracle";

/// Plans one run and adds the policy for it to `registry`. The follower keeps the two in step.
pub(crate) fn prepare(
    registry: &mut Registry,
    (workload, plan, seed): (&dyn Workload, &Plan, u64),
    hardware: &Hardware,
    ssd_bytes: u64,
) -> Result<Follower> {
    let schedule = schedule::draw_up(workload, plan, seed, hardware, ssd_bytes)?;
    let foresight = Arc::new(Mutex::new(Foresight::new(schedule)));
    let shared = foresight.clone();
    registry.add_policy(Plugin::policy(NAME, "Knows the future", move |_| Ok(Oracle(shared.clone()))));
    Ok(Arc::new(move |file| foresight.lock().follow(file)))
}
