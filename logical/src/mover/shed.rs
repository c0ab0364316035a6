//! Making room on one device: a hand goes round its files, and moves ranges away.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use loris_interface::{Error, FileId, Result};

use super::relocate::Step;
use super::{Goal, Move, Mover, Snapshots};
use crate::catalog::Inherited;
use crate::checkpoint::Patience;
use crate::index::ranges::{ALL_BLOCKS, Holding, Span, byte_count, bytes_of};
use crate::index::record::Record;
use crate::ledger::Depth;
use crate::members::{Member, MemberId};
use crate::plugin::{Action, Event, Proposal};
use crate::volumes::{Found, OpenFile};

/// What one call usually aims for.
pub(crate) const SHED_BYTES: u64 = 8 << 20;
/// How many files one call looks at.
const SEARCHED_FILES_MAX: u32 = 8192;
/// After a long search in vain, how long none is made, for each file that it looked at.
const REST_PER_FILE: Duration = Duration::from_micros(100);

/// Says where a range should go, if anywhere.
type Choice<'a> = &'a dyn Fn(&Record, &Inherited, Holding) -> Option<Goal>;

/// How a call of [`Mover::shed`] ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shed {
    /// It has moved something, or has more files to look at.
    Going,
    /// It needs the checkpoint that it has asked for.
    Waiting,
    /// Nothing on the device can be moved.
    Exhausted,
}

#[derive(Default)]
struct Hand {
    next: FileId,
    /// The files that it has passed in this round, and whether it has moved any.
    files: u32,
    moved: bool,
    patience: Patience,
    /// The count of checkpoints at its last round in vain, and when its rest ends.
    exhausted: Option<(u64, Duration)>,
}

/// One for each device and reason.
#[derive(Default)]
pub(super) struct Hands(BTreeMap<(MemberId, &'static str), Hand>);

impl Mover {
    /// Goes on round the files on `member`, moving each range as `choose` says, until `bytes` have gone.
    pub(crate) fn shed(
        &self,
        member: &Member,
        bytes: u64,
        reason: &'static str,
        choose: Choice<'_>,
    ) -> Result<Shed> {
        let mut hands = self.hands.lock();
        let hand = hands.0.entry((member.id, reason)).or_default();
        let (count, now) = (self.checkpointer.count(), self.clock.now());
        if hand.exhausted.is_some_and(|(then, until)| then == count || now < until) {
            return Ok(Shed::Exhausted);
        }
        let mut left = bytes;
        for _ in 0..SEARCHED_FILES_MAX {
            let mut next = hand.next;
            match self.volumes.next_on(member, &mut next) {
                Found::Copy(file, _) => {
                    let before = left;
                    let refused = self.shed_file(&file, member, &mut left, reason, choose)?;
                    if left < before {
                        (hand.moved, hand.patience) = (true, Patience::default());
                    }
                    if left == 0 {
                        break;
                    } else if refused && hand.patience.lasts(&self.checkpointer) {
                        return Ok(Shed::Waiting);
                    }
                }
                Found::Other => {}
                Found::End if hand.moved => {
                    *hand = Hand::default();
                    if left < bytes {
                        break;
                    }
                    continue;
                }
                Found::End => {
                    let rest = REST_PER_FILE * hand.files.saturating_sub(SEARCHED_FILES_MAX);
                    *hand = Hand { exhausted: Some((count, now + rest)), ..Hand::default() };
                    return Ok(Shed::Exhausted);
                }
            }
            (hand.next, hand.files) = (next, hand.files.saturating_add(1));
        }
        Ok(Shed::Going)
    }

    /// Takes what it moves out of `left`. Returns whether it stopped for lack of room.
    fn shed_file(
        &self,
        file: &OpenFile,
        member: &Member,
        left: &mut u64,
        reason: &'static str,
        choose: Choice<'_>,
    ) -> Result<bool> {
        let Some(record) = file.state.read().record.clone() else { return Ok(false) };
        let Ok(inherited) = self.inheritance.of(file) else { return Ok(false) };
        let is_here = |holding: Holding| {
            record.copies(holding.named()).any(|copy| copy.layout.members.contains(&member.id))
        };
        for Span { blocks, holding } in file.index().walk(file.id.number, ALL_BLOCKS).map_while(Result::ok) {
            let Some(goal) = is_here(holding).then(|| choose(&record, &inherited, holding)).flatten() else {
                continue;
            };
            let (mut rest, mut refused) = (blocks.clone(), false);
            while !rest.is_empty() && *left > 0 {
                match self.relocate(
                    file,
                    rest.clone(),
                    Move { goal, reason, depth: Depth::Remap, snapshots: Snapshots::TakenAlong },
                ) {
                    Ok(step) => {
                        let end = step.next.unwrap_or(rest.end);
                        if step.copied_bytes + step.dropped_bytes > 0 {
                            *left = left.saturating_sub(byte_count(&(rest.start..end)).max(1));
                        }
                        rest.start = end;
                    }
                    Err(error) => {
                        self.checkpointer.check_running()?;
                        refused = matches!(error, Error::NoSpace);
                        break;
                    }
                }
            }
            if let Some(record) = &file.state.read().record {
                self.report_move(file, record, blocks.start..rest.start, reason);
            }
            if refused || *left == 0 {
                return Ok(refused);
            }
        }
        Ok(false)
    }

    /// Tells a file's policy where `blocks` have gone, if that is to one tier.
    pub(super) fn report_move(
        &self,
        file: &OpenFile,
        record: &Record,
        blocks: Range<u64>,
        reason: &'static str,
    ) {
        let Some(Ok(first)) = file.index().walk(file.id.number, blocks.clone()).next() else { return };
        let tiers = record.tiers(first.holding.current());
        if let Some((tier, policy)) =
            tiers.slowest().filter(|&tier| tiers == tier.into()).zip(self.policies.governor(file, record))
        {
            let proposal = Proposal::new(file.id, Action::Move(tier), reason).within(bytes_of(&blocks));
            self.policies.notify(policy, &Event::done(proposal, record.view(file.id), 0));
        }
    }

    /// [`Self::relocate`], and if a pinned file finds its tier full, evicts others for the next try.
    pub(crate) fn relocate_or_make_room(
        &self,
        file: &OpenFile,
        blocks: Range<u64>,
        request: Move<'_>,
    ) -> Result<Step> {
        let result = self.relocate(file, blocks, request);
        let members = self.roster.members();
        let pin = self.inheritance.of(file)?.pin.filter(|&tier| tier != members.slowest);
        if let (Err(Error::NoSpace), Some(tier), false) = (&result, pin, self.checkpointer.is_requested()) {
            let evict = |_: &Record, inherited: &Inherited, _| {
                inherited.pin.is_none().then_some(Goal::Place(Action::Move(members.slowest)))
            };
            for member in members.in_tier(tier) {
                if self.shed(member, SHED_BYTES, "made room for a pin", &evict)? != Shed::Exhausted {
                    self.checkpointer.request();
                }
            }
        }
        result
    }
}
