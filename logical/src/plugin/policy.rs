//! The trait that a tiering policy implements.

use std::ops::Range;
use std::time::Duration;

use loris_interface::FileId;

use super::{Access, FileView, PoolView, Proposal, Proposals, Refusal, TierSet, Write};

/// Where a write should go. It spills to another tier if there is no room, and gets the extra
/// copies that its redundancy needs.
///
/// Old copies of the range on faster tiers are dropped. Those on slower tiers are only marked as
/// behind, which wakes no disk; a later move or copy replaces or drops them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Destination {
    /// The tiers that each get a copy.
    pub tiers: TierSet,
    /// How much of the range this answer is for. The policy is asked again for the rest.
    pub bytes: u64,
    /// How long to hold the writer back, at most a second.
    pub delay: Duration,
    /// The file's slower copy is a lagging mirror: if the current copy of a range is lost with its
    /// device, reads return the older one instead of an error.
    pub lagging_mirror: bool,
}

impl Destination {
    /// The whole range to `tiers`: one [`Tier`](super::Tier) or a [`TierSet`].
    pub fn on(tiers: impl Into<TierSet>) -> Self {
        Self { tiers: tiers.into(), bytes: u64::MAX, delay: Duration::ZERO, lagging_mirror: false }
    }

    /// The same for the first `bytes` only.
    #[must_use]
    pub fn first(self, bytes: u64) -> Self {
        Self { bytes, ..self }
    }

    /// The same, with the writer held back.
    #[must_use]
    pub fn after(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// The same, with [`Self::lagging_mirror`] set.
    #[must_use]
    pub fn with_lagging_mirror(self) -> Self {
        Self { lagging_mirror: true, ..self }
    }
}

/// Something that happened to a policy's files, other than a request.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant documents its fields")]
pub enum Event {
    /// The mover finished `proposal`, copying `copied_bytes`, and `file` is the result. Moves made
    /// by hand are reported in the same way.
    #[non_exhaustive]
    Done { proposal: Proposal, file: FileView, copied_bytes: u64 },
    /// The mover gave up on `proposal`.
    #[non_exhaustive]
    Refused { proposal: Proposal, why: Refusal },
    /// `range` of `file` lies on `tiers`, one of which is not the slowest. The pool walks its
    /// faster tiers in the background after a mount or a change of policy, and again while one
    /// stays over its capacity, so a policy need not remember everything that it has placed.
    #[non_exhaustive]
    Resident { file: FileView, range: Range<u64>, tiers: TierSet },
    /// `range` of `file` was truncated or punched away.
    #[non_exhaustive]
    Discarded { file: FileView, range: Range<u64> },
    /// `file` was deleted or pinned, or passed to another policy.
    #[non_exhaustive]
    Gone { file: FileId },
}

impl Event {
    /// An [`Event::Done`].
    pub fn done(proposal: Proposal, file: FileView, copied_bytes: u64) -> Self {
        Self::Done { proposal, file, copied_bytes }
    }

    /// An [`Event::Refused`].
    pub fn refused(proposal: Proposal, why: Refusal) -> Self {
        Self::Refused { proposal, why }
    }

    /// An [`Event::Resident`].
    pub fn resident(file: FileView, range: Range<u64>, tiers: TierSet) -> Self {
        Self::Resident { file, range, tiers }
    }

    /// An [`Event::Discarded`].
    pub fn discarded(file: FileView, range: Range<u64>) -> Self {
        Self::Discarded { file, range }
    }

    /// An [`Event::Gone`].
    pub fn gone(file: FileId) -> Self {
        Self::Gone { file }
    }
}

/// Decides where data lives.
///
/// One instance serves all the files that share a specification, one call at a time. Calls sit on
/// the I/O path: they do no I/O and never walk all files. Pinned files are not shown.
pub trait Policy: Send {
    /// Where a write goes. By default it stays where it is, and new data goes to the slowest tier.
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        Destination::on(if write.held.is_empty() { pool.slowest().into() } else { write.held })
    }

    /// What to fetch for a read that the fastest tier cannot serve alone, asked before it is made.
    /// A disk reads the neighbours of a block for little more than the block, and a copy proposed in
    /// [`Self::observe`] reuses them. The pool may fetch less: see [`Access::fetched`].
    fn read_around(&mut self, read: &Access, _pool: &PoolView) -> Range<u64> {
        read.range.clone()
    }

    /// A request was served. A proposal made here for a file just read reuses those bytes.
    fn observe(&mut self, _access: &Access, _pool: &PoolView, _proposals: &mut Proposals) {}

    /// Something else happened.
    fn notice(&mut self, _event: &Event, _pool: &PoolView) {}

    /// A chance to propose: whenever the mover runs out of work, and about four times a second.
    fn tick(&mut self, _pool: &PoolView, _proposals: &mut Proposals) {}

    /// How hot a file is, in the policy's own unit, for `loris where`.
    fn heat(&self, _file: FileId) -> Option<f64> {
        None
    }

    /// Named figures for `loris status`, such as the lag of a mirror.
    fn gauges(&self, _pool: &PoolView) -> Vec<(&'static str, f64)> {
        Vec::new()
    }

    /// What to remember across mounts, at most 4 MiB. Asked at unmount.
    fn save(&self) -> Vec<u8> {
        Vec::new()
    }

    /// What an earlier [`Self::save`] returned, perhaps in another version or before a crash.
    fn restore(&mut self, _saved: &[u8]) {}
}
