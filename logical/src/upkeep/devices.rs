//! Adding, removing and replacing devices.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{DeviceId, Module, Result};

use super::sweep::Pass;
use crate::members::{MEMBERS_MAX, Member, MemberId, Members};
use crate::plugin::Tier;
use crate::pool::new_member;
use crate::space::room_for_copies;
use crate::tiering::check_redundancy;
use crate::{Pool, PoolError, Redundancy};

impl Pool {
    /// How many of the devices that `count` each tier has.
    pub(crate) fn tier_sizes(&self, counts: impl Fn(&Member) -> bool) -> Vec<usize> {
        let members = self.members();
        (0..=members.slowest.0)
            .map(|rank| members.in_tier(Tier(rank)).filter(|member| counts(member)).count())
            .collect()
    }

    /// Adds a freshly formatted module to a tier. With `rebalance`, the sweep evens out the tier.
    pub fn add_device(&self, tier: &str, module: Arc<dyn Module>, rebalance: bool) -> Result<(), PoolError> {
        let _gate = self.gate.write();
        self.join(self.tier(tier)?, module)?;
        self.sweep.rebalance.fetch_or(rebalance, SeqCst);
        self.members_have_changed();
        Ok(())
    }

    /// Starts to empty a device, which leaves the pool when that is done. If it no longer works,
    /// whatever only it held is given up.
    pub fn remove_device(&self, device: DeviceId) -> Result<(), PoolError> {
        let _gate = self.gate.write();
        self.check_running()?;
        let leaving = self.member(device)?;
        let stays = |member: &Member| member.takes_data() && member.id != leaving.id;
        let sizes = self.tier_sizes(stays);
        if sizes.last() == Some(&0) {
            return Err(PoolError::Invalid(
                "the slowest tier would have no working device left: replace this one instead",
            ));
        }
        let redundancies = self
            .catalog()
            .all_redundancies()
            .filter(|redundancy| redundancy.tolerance() > 0)
            .collect::<Vec<_>>();
        redundancies.into_iter().try_for_each(|redundancy| check_redundancy(redundancy, &sizes))?;
        self.check_fit(&leaving, None)?;
        leaving.start_draining();
        self.members_have_changed();
        Ok(())
    }

    /// Adds a freshly formatted module to the tier of `old`, and removes that, working or not.
    pub fn replace_device(&self, old: DeviceId, module: Arc<dyn Module>) -> Result<(), PoolError> {
        let _gate = self.gate.write();
        let leaving = self.member(old)?;
        self.check_fit(&leaving, Some(&new_member(MemberId::NONE, leaving.tier, module.clone())))?;
        self.join(leaving.tier, module)?;
        leaving.start_draining();
        self.members_have_changed();
        Ok(())
    }

    /// The devices whose leaving has been committed since the last call. The pool holds them no more.
    pub fn take_departed(&self) -> Vec<DeviceId> {
        std::mem::take(&mut self.checkpoints.lock().departed)
    }

    fn member(&self, device: DeviceId) -> Result<Arc<Member>, PoolError> {
        self.members().iter().find(|member| member.device == device).cloned().ok_or(PoolError::NoDevice)
    }

    fn check_fit(&self, leaving: &Member, joining: Option<&Arc<Member>>) -> Result<(), PoolError> {
        let members = self.members();
        let others = || {
            members
                .iter()
                .filter(|member| member.takes_data() && member.id != leaving.id)
                .chain(joining)
                .map(|member| member.space())
        };
        let held_bytes = leaving.space().used_bytes();
        let promised_bytes = self.outstanding.bytes();
        let mut room_bytes = others().map(|space| space.eventual_bytes()).sum::<u64>();
        if let Redundancy::Mirror { copies } = self.catalog().redundancy {
            // Room on a device that has the other copy is no use.
            let all = room_for_copies(others().map(|space| space.usable_bytes()), copies.into())
                * u64::from(copies);
            room_bytes = room_bytes.min(all.saturating_sub(others().map(|space| space.used_bytes()).sum()));
        }
        room_bytes = room_bytes.saturating_sub(promised_bytes);
        if held_bytes <= room_bytes {
            Ok(())
        } else {
            Err(PoolError::WouldNotFit { device: leaving.name.clone(), held_bytes, room_bytes })
        }
    }

    /// The caller holds the gate alone.
    fn join(&self, tier: Tier, module: Arc<dyn Module>) -> Result<(), PoolError> {
        self.check_running()?;
        let members = self.members();
        let identity = module.identity();
        let id = MemberId(self.checkpoints.lock().last_member.saturating_add(1));
        if identity.pool != self.id() || self.member(identity.device).is_ok() || !module.volumes()?.is_empty()
        {
            return Err(PoolError::Invalid("the device was not freshly formatted for this pool"));
        } else if members.len() >= MEMBERS_MAX || id == MemberId::NONE {
            return Err(PoolError::Invalid("a pool has at most 48 devices"));
        }
        self.match_volumes(&*module)?;
        // So that its journal starts empty, like the others'.
        self.or_halt(self.catch_up())?;
        let member = new_member(id, tier, module);
        member.standing.write().duties.filling = tier != members.slowest;
        self.checkpoints.lock().last_member = id.0;
        *self.shelf.members.write() =
            Members::new(members.iter().cloned().chain([member]).collect(), members.slowest);
        Ok(())
    }

    fn members_have_changed(&self) {
        self.members().elect_anchors(usize::from(self.catalog().tolerance()) + 1);
        self.warnings.lock().clear();
        self.flags.members_changed.store(true, SeqCst);
        self.sweep.request();
        self.await_checkpoint();
    }

    /// Draws the consequences of a complete pass of the sweep.
    pub(super) fn finish_pass(&self, pass: Pass) -> Result<()> {
        let _gate = self.gate.write();
        self.check_running()?;
        if self.sweep.is_requested() {
            return Ok(());
        }
        // So that the filled devices hold everything before any other is let go.
        self.or_halt(self.catch_up())?;
        let members = self.members();
        for (member, _) in
            members.online().filter(|(member, _)| !pass.unfilled && pass.filling.contains(&member.id))
        {
            let whole = pass.spilled_blocks.contains(&(member.id, member.spilled_blocks.load(SeqCst)));
            let duties = &mut member.standing.write().duties;
            (duties.filling, duties.partial) = (false, !whole);
        }
        let anchored =
            members.anchors().any(|(member, _)| !member.duties().filling && !member.duties().draining);
        let (leaving, mut staying): (Vec<_>, Vec<_>) =
            members.iter().cloned().partition(|member| pass.draining.contains(&member.id));
        for member in leaving {
            // A failed device that can still be read stays while there is no room for what it has.
            let given_up = member.duties().abandoned && (member.module.is_none() || pass.obstacle.is_none());
            if given_up || (anchored && !pass.undrained && !pass.unfilled) {
                self.checkpoints.lock().departing.push(member.device);
            } else {
                let why = pass
                    .obstacle
                    .as_deref()
                    .unwrap_or("it has blocks that cannot be read, or the last copy of the metadata");
                self.warn(format!("{} could not be emptied, and stays in the pool: {why}", member.name));
                member.standing.write().duties.draining = false;
                staying.push(member);
            }
        }
        *self.shelf.members.write() = Members::new(staying, members.slowest);
        match pass.obstacle {
            Some(why) => self.warn(format!(
                "some files do not have the pin or the redundancy that is set for them: {why}"
            )),
            None => self.amend_catalog(|catalog| catalog.redundancies = pass.redundancies),
        }
        self.sweep.rebalance.store(false, SeqCst);
        if !pass.filling.is_empty() || !pass.draining.is_empty() {
            self.flags.members_changed.store(true, SeqCst);
        }
        Ok(())
    }
}
