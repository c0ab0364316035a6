//! Walks over what the faster tiers hold: to tell the policies, and to take space back.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use loris_interface::{Error, FileId, FileNumber, FileType, Progress, Result};
use parking_lot::Mutex;

use super::relocate::Step;
use super::{Goal, Move};
use crate::Pool;
use crate::index::ranges::{ALL_BLOCKS, Holding, SPANS_BATCH, Span, bytes_of};
use crate::index::record::{Record, logical};
use crate::open_files::OpenFile;
use crate::plugin::{Action, Event, Proposal, Tier};

const FILES_PER_STEP: usize = 128;
/// What one call that takes space back aims for, and how many files it looks at.
const FREED_BYTES: u64 = 8 << 20;
const SEARCHED_FILES_MAX: usize = 8192;

/// A place in the walk: a device above the slowest tier, and a physical file on it.
#[derive(Clone, Copy, Default)]
struct Hand {
    device: usize,
    next: FileId,
}

#[derive(Default)]
struct Introductions {
    /// `None` between walks.
    hand: Option<Hand>,
    /// How far it has come in the file under the hand.
    block: u64,
    files: u32,
    ended_at: Duration,
    requests_then: u64,
}

#[derive(Default)]
pub(super) struct Residents {
    restart: AtomicBool,
    introductions: Mutex<Introductions>,
    reclaiming: Mutex<Hand>,
}

impl Pool {
    /// Moves the hand over one physical file. Returns `None` at the end of the walk, and otherwise
    /// the data file and the slot that it holds, if it does.
    fn next_resident(&self, hand: &mut Hand) -> Option<Option<(Arc<OpenFile>, u8)>> {
        let members = self.members();
        let (_, module) = members.fast().nth(hand.device)?;
        let Some(&(physical, file_type)) = module.list(hand.next, 1).unwrap_or_default().first() else {
            *hand = Hand { device: hand.device + 1, ..Hand::default() };
            return Some(None);
        };
        hand.next = FileId::new(physical.volume, FileNumber(physical.number.0.checked_add(1)?));
        let (file, slot) = logical(physical);
        Some((file_type == FileType::Data).then(|| self.file(file).ok()).flatten().map(|file| (file, slot)))
    }

    /// Tells a file's policy of a batch of its ranges above the slowest tier, from `block` on:
    /// all, or those of one copy. Returns where to go on.
    pub(super) fn introduce(
        &self,
        file: &OpenFile,
        record: &Record,
        block: u64,
        slot: Option<u8>,
    ) -> Result<Option<u64>> {
        let Some(policy) = self.governor(file, record) else { return Ok(None) };
        let spans = file.index().spans(file.id.number, block..ALL_BLOCKS.end, SPANS_BATCH)?;
        for Span { blocks, holding } in &spans {
            let first_fast = record.copies(holding.current()).find(|copy| copy.layout.tier != self.slowest());
            if first_fast.is_some_and(|copy| slot.is_none_or(|slot| slot == copy.slot)) {
                self.notify(
                    policy,
                    &Event::resident(record.view(file.id), bytes_of(blocks), record.tiers(holding.current())),
                );
            }
        }
        Ok(spans.last().map(|span| span.blocks.end).filter(|&end| end < ALL_BLOCKS.end))
    }

    pub(crate) fn restart_residents(&self) {
        self.tiering.residents.restart.store(true, SeqCst);
    }

    /// Whether a tier stays over its capacity though the policies have had their chance.
    fn policies_seem_to_have_forgotten(&self, walk: &Introductions) -> bool {
        let pause = Duration::from_secs(2) + Duration::from_millis(walk.files.into());
        if self.options.clock.now() < walk.ended_at + pause
            || self.tiering.traffic.requests() == walk.requests_then
        {
            return false;
        }
        let view = self.view();
        view.queued == 0 && view.tiers.iter().rev().skip(1).any(|tier| tier.excess_bytes() > 0)
    }

    pub(crate) fn step_residents(&self) -> Progress {
        let residents = &self.tiering.residents;
        let Some(mut walk) = residents.introductions.try_lock() else { return Progress::Idle };
        if walk.hand.is_none()
            && (residents.restart.swap(false, SeqCst) || self.policies_seem_to_have_forgotten(&walk))
        {
            *walk = Introductions { hand: Some(Hand::default()), ..Introductions::default() };
        }
        let Some(mut hand) = walk.hand else { return Progress::Idle };
        for _ in 0..FILES_PER_STEP {
            let mut moved = hand;
            let Some(resident) = self.next_resident(&mut moved) else {
                (walk.hand, walk.ended_at) = (None, self.options.clock.now());
                walk.requests_then = self.tiering.traffic.requests();
                return Progress::Worked;
            };
            let rest = resident.and_then(|(file, slot)| {
                let state = file.state.read();
                self.introduce(&file, state.record.as_ref()?, walk.block, Some(slot)).ok()?
            });
            walk.block = rest.unwrap_or(0);
            if rest.is_some() {
                break;
            }
            (hand, walk.files) = (moved, walk.files.saturating_add(1));
        }
        walk.hand = Some(hand);
        Progress::Worked
    }

    /// Goes on round the faster tiers, moving each range of an unpinned file to where `choose`
    /// says, until some megabytes have gone. Returns how many bytes did.
    fn shed(&self, reason: &'static str, choose: impl Fn(&Record, Holding) -> Option<Tier>) -> Result<u64> {
        let mut hand = self.tiering.residents.reclaiming.lock();
        let (mut freed_bytes, mut wrapped) = (0, false);
        for _ in 0..SEARCHED_FILES_MAX {
            let mut moved = *hand;
            match self.next_resident(&mut moved) {
                Some(Some((file, _))) => {
                    freed_bytes += self.shed_file(&file, FREED_BYTES - freed_bytes, reason, &choose)?
                }
                Some(None) => {}
                None if std::mem::replace(&mut wrapped, true) => break,
                None => moved = Hand::default(),
            }
            if freed_bytes >= FREED_BYTES {
                break;
            }
            *hand = moved;
        }
        Ok(freed_bytes)
    }

    fn shed_file(
        &self,
        file: &OpenFile,
        bytes: u64,
        reason: &'static str,
        choose: impl Fn(&Record, Holding) -> Option<Tier>,
    ) -> Result<u64> {
        let Some(record) = file.state.read().record.clone() else { return Ok(0) };
        let Some(policy) = self.governor(file, &record) else { return Ok(0) };
        let mut freed_bytes = 0;
        for span in file.index().walk(file.id.number, ALL_BLOCKS) {
            let Span { blocks, holding } = span?;
            let Some(action) = choose(&record, holding).map(Action::Move) else { continue };
            let (mut next, before) = (Some(blocks.start), freed_bytes);
            while let Some(from) = next.filter(|_| freed_bytes < bytes) {
                let Ok(step) =
                    self.relocate(file, from..blocks.end, Move { goal: Goal::Place(action), reason })
                else {
                    break;
                };
                (next, freed_bytes) = (step.next, freed_bytes + step.copied_bytes + step.dropped_bytes);
            }
            if let Some(record) = file.state.read().record.as_ref().filter(|_| freed_bytes > before) {
                let proposal = Proposal::new(file.id, action, reason)
                    .within(bytes_of(&(blocks.start..next.unwrap_or(blocks.end))));
                self.notify(policy, &Event::done(proposal, record.view(file.id), 0));
            }
            if freed_bytes >= bytes {
                break;
            }
        }
        Ok(freed_bytes)
    }

    /// Gives up copies that are only there for speed, and hurries the freeing of deleted volumes.
    pub(crate) fn reclaim_space(&self) -> Result<bool> {
        let reaped = (0..64).take_while(|_| self.step_modules() == Progress::Worked).count() > 0;
        let pending = || self.members().iter().map(|member| member.space().pending_bytes).sum::<u64>();
        if pending() < FREED_BYTES {
            let surplus = |record: &Record, holding: Holding| {
                record.tiers(holding.current()).slowest().filter(|_| holding.named().count() > 1)
            };
            self.shed("the pool was full", surplus)?;
        }
        // A lagging anchor holds room back as well.
        let worthwhile = reaped || pending() > 0 || self.metadata_debt_bytes() > 0;
        if worthwhile {
            self.flags.catch_up.store(true, SeqCst);
            self.touch();
        }
        self.check_running().map(|()| worthwhile)
    }

    /// [`Self::relocate`], and if a pinned file finds its tier full, evicts others for the next try.
    pub(crate) fn relocate_or_make_room(
        &self,
        file: &OpenFile,
        blocks: Range<u64>,
        request: Move<'_>,
    ) -> Result<Step> {
        let result = self.relocate(file, blocks, request);
        let pin = self.inherited(file)?.pin.filter(|&tier| tier != self.slowest());
        if let (Err(Error::NoSpace), Some(tier), false) = (&result, pin, self.flags.awaited.load(SeqCst)) {
            let evict = |record: &Record, holding: Holding| {
                record.tiers(holding.current()).contains(tier).then_some(self.slowest())
            };
            if self.shed("made room for a pin", evict)? > 0 {
                self.await_checkpoint();
            }
        }
        result
    }
}
