//! The walk that tells the policies what the faster tiers hold.

use std::sync::Arc;
use std::time::Duration;

use loris_interface::{Clock, FileId, Progress};
use parking_lot::Mutex;

use super::FILES_PER_STEP;
use crate::base::Base;
use crate::members::Roster;
use crate::policies::Policies;
use crate::volumes::{Found, Volumes};

/// A device above the slowest tier, a physical file on it, and a block of that.
#[derive(Clone, Copy, Default)]
struct Hand {
    device: usize,
    next: FileId,
    block: u64,
}

#[derive(Default)]
struct State {
    /// `None` between walks.
    hand: Option<Hand>,
    files: u32,
    ended_at: Duration,
    requests_then: u64,
}

pub(crate) struct Introductions {
    clock: Arc<dyn Clock>,
    roster: Arc<Roster>,
    volumes: Arc<Volumes>,
    policies: Arc<Policies>,
    state: Mutex<State>,
}

impl Introductions {
    pub(crate) fn new(base: &Base, policies: Arc<Policies>) -> Self {
        let Base { clock, roster, volumes, .. } = base.clone();
        Self { clock, roster, volumes, policies, state: Mutex::default() }
    }

    /// Whether a tier stays over its capacity though the policies have had their chance.
    fn policies_seem_to_have_forgotten(&self, walk: &State) -> bool {
        let pause = Duration::from_secs(2) + Duration::from_millis(walk.files.into());
        if self.clock.now() < walk.ended_at + pause
            || self.policies.traffic().requests() == walk.requests_then
        {
            return false;
        }
        let view = self.policies.view();
        view.queued == 0 && view.tiers.iter().rev().skip(1).any(|tier| tier.excess_bytes() > 0)
    }

    pub(crate) fn step(&self) -> Progress {
        let Some(mut walk) = self.state.try_lock() else { return Progress::Idle };
        if walk.hand.is_none()
            && (self.policies.take_request_for_introductions() || self.policies_seem_to_have_forgotten(&walk))
        {
            *walk = State { hand: Some(Hand::default()), ..State::default() };
        }
        let Some(mut hand) = walk.hand else { return Progress::Idle };
        let members = self.roster.members();
        for _ in 0..FILES_PER_STEP {
            let Some((member, _)) = members.fast().nth(hand.device) else {
                (walk.hand, walk.ended_at) = (None, self.clock.now());
                walk.requests_then = self.policies.traffic().requests();
                return Progress::Worked;
            };
            let mut moved = Hand { block: 0, ..hand };
            match self.volumes.next_on(member, &mut moved.next) {
                Found::Copy(file, slot) => {
                    let state = file.state.read();
                    let introduce =
                        |record| self.policies.introduce(&file, record, hand.block, Some(slot)).ok()?;
                    if let Some(block) = state.record.as_ref().and_then(introduce) {
                        hand.block = block;
                        break;
                    }
                }
                Found::Other => {}
                Found::End => moved = Hand { device: hand.device + 1, ..Hand::default() },
            }
            (hand, walk.files) = (moved, walk.files.saturating_add(1));
        }
        walk.hand = Some(hand);
        Progress::Worked
    }
}
