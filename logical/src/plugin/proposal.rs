//! What a policy asks of the mover.

use std::ops::Range;

use loris_interface::FileId;

use super::Tier;

/// What to do with some data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Action {
    /// Hold it on this tier, and elsewhere only as redundancy needs. Costs no I/O where the tier
    /// has a current copy already, so this is also how a cached copy is dropped.
    Move(Tier),
    /// Hold it on this tier as well.
    Copy(Tier),
}

impl Action {
    /// The tier that the data goes to.
    pub fn tier(self) -> Tier {
        match self {
            Self::Move(tier) | Self::Copy(tier) => tier,
        }
    }
}

/// One request to the mover. It ends in exactly one [`Event::Done`](super::Event::Done) or
/// [`Event::Refused`](super::Event::Refused).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Proposal {
    /// The file.
    pub file: FileId,
    /// Its bytes, widened to whole blocks by the mover. `0..u64::MAX` for all of it.
    pub range: Range<u64>,
    /// What to do.
    pub action: Action,
    /// A few words that `loris where` shows.
    pub reason: &'static str,
}

impl Proposal {
    /// A proposal for a whole file.
    pub fn new(file: FileId, action: Action, reason: &'static str) -> Self {
        Self { file, range: 0..u64::MAX, action, reason }
    }

    /// The same for `range` alone.
    #[must_use]
    pub fn within(self, range: Range<u64>) -> Self {
        Self { range, ..self }
    }
}

/// Why the mover did not carry out a proposal, or not all of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// The file is deleted, or is now under another policy.
    Gone,
    /// The file is pinned.
    Pinned,
    /// The tier has no room.
    NoSpace,
    /// The mover's queue is full.
    Busy,
    /// The data could not be read or written.
    Failed,
    /// The tier does not exist, or the range is empty. A policy that keeps this up is set aside.
    Nonsense,
}

/// The proposals of one call. The mover takes them in order, so propose what makes room first.
#[derive(Debug, Default)]
pub struct Proposals(Vec<Proposal>);

impl Proposals {
    /// The most that the mover queues. It refuses more as [`Refusal::Busy`].
    pub const QUEUED_MAX: usize = 4096;

    /// Adds one.
    pub fn push(&mut self, proposal: Proposal) {
        self.0.push(proposal);
    }

    /// Those made so far.
    pub fn as_slice(&self) -> &[Proposal] {
        &self.0
    }

    /// Takes them all out.
    pub fn take(&mut self) -> Vec<Proposal> {
        std::mem::take(&mut self.0)
    }
}
