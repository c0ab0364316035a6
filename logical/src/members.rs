//! The devices of a pool.

use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};

use loris_interface::{DeviceId, DeviceKind, Error, Module, ModuleSpace, Result};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::DeviceState;
use crate::checkpoint::label::{Committed, MemberEntry, Trust};
use crate::plugin::Tier;

/// The most devices in a pool. A file has slots for a copy on each, with some to spare.
pub(crate) const MEMBERS_MAX: usize = 48;

/// A member's short name in placements. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct MemberId(pub(crate) u16);

impl MemberId {
    /// Stands in a copy for a device whose part of it can no longer be trusted.
    pub(crate) const NONE: Self = Self(u16::MAX);
}

/// What a member has been told to do. Kept in the label.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Duties {
    /// It is in the slowest tier and keeps all metadata. (Faster devices keep what fits.)
    pub(crate) anchor: bool,
    /// Its metadata is incomplete: it takes writes and serves no reads.
    pub(crate) filling: bool,
    /// It is a fast device, and has had no room for some metadata.
    pub(crate) partial: bool,
    /// It is being emptied.
    pub(crate) draining: bool,
    /// It was out of service when it was told to go, so what only it holds is given up.
    pub(crate) abandoned: bool,
    /// It may hold blocks that were given up while it was away, or too full to free them.
    pub(crate) littered: bool,
}

/// What changes about a member.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Standing {
    /// Never `Draining`: that is a duty, which a missing device can have too.
    pub(crate) state: DeviceState,
    pub(crate) duties: Duties,
    pub(crate) committed: Committed,
    /// Set while it is not online.
    pub(crate) trust: Option<Trust>,
}

pub(crate) struct Member {
    pub(crate) id: MemberId,
    pub(crate) device: DeviceId,
    pub(crate) name: String,
    pub(crate) tier: Tier,
    pub(crate) kind: DeviceKind,
    pub(crate) module: Option<Arc<dyn Module>>,
    pub(crate) standing: RwLock<Standing>,
    /// Why a change that had to be made on it could not be.
    broken: OnceLock<String>,
    /// It was too full to free something, and the sweep has yet to be told.
    pub(crate) newly_littered: AtomicBool,
    /// Metadata blocks that it has had no room for since the mount.
    pub(crate) spilled_blocks: AtomicU64,
    /// Reads under way, to find the idler half of a mirror.
    pub(crate) reading: AtomicU32,
    /// Bytes that writes under way are about to take.
    pub(crate) claimed_bytes: AtomicU64,
    /// The least tolerance of any range that relies on a write to it since the last cut.
    pub(crate) weakest_open: AtomicU8,
    /// The same for the checkpoint being committed.
    pub(crate) weakest_cut: AtomicU8,
}

impl Member {
    pub(crate) fn start_draining(&self) {
        let mut standing = self.standing.write();
        standing.duties.draining = true;
        standing.duties.abandoned = matches!(standing.state, DeviceState::Failed | DeviceState::Missing);
    }

    /// Whether the sweep should copy the metadata to it.
    pub(crate) fn wants_filling(&self) -> bool {
        let (duties, space) = (self.duties(), self.space());
        duties.filling
            || (duties.partial && space.free_bytes > space.headroom_bytes() + space.slack_bytes() / 2)
    }

    pub(crate) fn new(entry: &MemberEntry, state: DeviceState, module: Option<Arc<dyn Module>>) -> Self {
        let MemberEntry { id, device, tier, kind, duties, committed, trust, .. } = *entry;
        Self {
            id,
            device,
            name: module.as_ref().map_or_else(|| entry.name.clone(), |module| module.name().to_owned()),
            tier,
            kind,
            module,
            standing: RwLock::new(Standing { state, duties, committed, trust }),
            broken: OnceLock::new(),
            newly_littered: AtomicBool::new(false),
            spilled_blocks: AtomicU64::new(0),
            reading: AtomicU32::new(0),
            claimed_bytes: AtomicU64::new(0),
            weakest_open: AtomicU8::new(u8::MAX),
            weakest_cut: AtomicU8::new(u8::MAX),
        }
    }

    pub(crate) fn state(&self) -> DeviceState {
        self.standing.read().state
    }

    pub(crate) fn duties(&self) -> Duties {
        self.standing.read().duties
    }

    /// Its module, if it may be changed.
    pub(crate) fn online(&self) -> Option<&dyn Module> {
        self.module.as_deref().filter(|_| self.state() == DeviceState::Online && self.broken.get().is_none())
    }

    /// For a change that every device must follow. One that cannot is out of step, and is not used
    /// again until it has been readmitted. Lack of space is the caller's problem, not the device's.
    pub(crate) fn must_follow(&self, result: Result<()>) -> Result<()> {
        match result {
            Err(Error::NoSpace) | Ok(()) => result,
            Err(error) => {
                self.broken.get_or_init(|| error.to_string());
                Ok(())
            }
        }
    }

    /// Why it has to be taken out of service, if it has.
    pub(crate) fn fault(&self) -> Option<&str> {
        let failed = self.module.as_ref().is_some_and(|module| module.health().failed);
        self.broken.get().map(String::as_str).or(failed.then_some("a write or a flush failed"))
    }

    /// Its module, if file data may be read from it. A failed one still returns only what it has
    /// verified, and no placement names a write that it missed.
    pub(crate) fn readable(&self) -> Option<&dyn Module> {
        self.module.as_deref().filter(|_| self.state() != DeviceState::Stale)
    }

    /// Whether new file data may go to it.
    pub(crate) fn takes_data(&self) -> bool {
        let standing = self.standing.read();
        standing.state == DeviceState::Online && !standing.duties.draining && self.broken.get().is_none()
    }

    pub(crate) fn space(&self) -> Room {
        Room(self.online().map(Module::space).unwrap_or_default())
    }

    /// Holds `bytes` of its free space for a write under way.
    pub(crate) fn claim(self: &Arc<Self>, bytes: u64) -> Claim {
        self.claimed_bytes.fetch_add(bytes, Relaxed);
        Claim { member: self.clone(), bytes }
    }
}

pub(crate) struct Claim {
    member: Arc<Member>,
    bytes: u64,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.member.claimed_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

/// A module's space, with the pool's margins.
#[derive(Clone, Copy)]
pub(crate) struct Room(ModuleSpace);

impl Deref for Room {
    type Target = ModuleSpace;

    fn deref(&self) -> &ModuleSpace {
        &self.0
    }
}

impl Room {
    /// Kept free of file data, so that metadata can grow and accepted writes always land.
    pub(crate) fn headroom_bytes(&self) -> u64 {
        (self.capacity_bytes / 64).clamp(512 << 10, 4 << 30).min(self.capacity_bytes)
    }

    /// Above what policies fill a tier to, so that writes land while they clean.
    pub(crate) fn slack_bytes(&self) -> u64 {
        (self.capacity_bytes / 12).min(4 << 30)
    }

    pub(crate) fn usable_bytes(&self) -> u64 {
        self.capacity_bytes - self.headroom_bytes()
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.capacity_bytes.saturating_sub(self.free_bytes + self.pending_bytes)
    }

    /// What file data can take now.
    pub(crate) fn open_bytes(&self) -> u64 {
        self.free_bytes.saturating_sub(self.headroom_bytes())
    }

    /// What it can take after the next checkpoint.
    pub(crate) fn eventual_bytes(&self) -> u64 {
        self.usable_bytes().saturating_sub(self.used_bytes())
    }
}

/// The members at one moment, by tier and then by id.
#[derive(Clone)]
pub(crate) struct Members {
    all: Arc<[Arc<Member>]>,
    pub(crate) slowest: Tier,
}

impl Deref for Members {
    type Target = [Arc<Member>];

    fn deref(&self) -> &Self::Target {
        &self.all
    }
}

impl Members {
    pub(crate) fn new(mut all: Vec<Arc<Member>>, slowest: Tier) -> Self {
        all.sort_by_key(|member| (member.tier, member.id));
        Self { all: all.into(), slowest }
    }

    pub(crate) fn by_id(&self, id: MemberId) -> Option<&Arc<Member>> {
        self.iter().find(|member| member.id == id)
    }

    pub(crate) fn online(&self) -> impl Iterator<Item = (&Arc<Member>, &dyn Module)> {
        self.iter().filter_map(|member| Some((member, member.online()?)))
    }

    pub(crate) fn in_tier(&self, tier: Tier) -> impl Iterator<Item = &Arc<Member>> {
        self.iter().filter(move |member| member.tier == tier)
    }

    /// The working devices above the slowest tier. Each gets every metadata write at once.
    pub(crate) fn fast(&self) -> impl Iterator<Item = (&Arc<Member>, &dyn Module)> {
        self.online().filter(|(member, _)| member.tier != self.slowest)
    }

    /// The working devices that keep all metadata, perhaps with a lag.
    pub(crate) fn anchors(&self) -> impl Iterator<Item = (&Arc<Member>, &dyn Module)> {
        self.online().filter(|(member, _)| member.duties().anchor)
    }

    /// Whether some working device has all of the metadata, once the anchors have caught up.
    pub(crate) fn has_all_metadata(&self) -> bool {
        let mut holders = self.fast().chain(self.anchors()).map(|(member, _)| member);
        holders.any(|member| member.fault().is_none() && !member.duties().filling && !member.duties().partial)
    }

    /// Gives the duty of anchor to `count` working devices of the slowest tier, where there are
    /// that many. Returns whether any is new, and so must be filled.
    pub(crate) fn elect_anchors(&self, count: usize) -> bool {
        let mut elected = false;
        // One that is only absent keeps its seat unless none is left.
        let seated = |member: &&Arc<Member>| member.duties().anchor && !member.duties().draining;
        while self.iter().filter(seated).count() < count
            || !self.iter().filter(seated).any(|m| m.takes_data())
        {
            let candidates = self.in_tier(self.slowest).filter(|m| m.takes_data() && !m.duties().anchor);
            let Some(member) = candidates.min_by_key(|member| std::cmp::Reverse(member.space().free_bytes))
            else {
                break;
            };
            let duties = &mut member.standing.write().duties;
            (duties.anchor, duties.filling, elected) = (true, true, true);
        }
        elected
    }
}
