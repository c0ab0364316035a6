//! What the pool does when a device, or a change, fails.

use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{Error, Result};
use parking_lot::RwLockReadGuard;

use super::label::Trust;
use crate::members::Member;
use crate::{DeviceState, Pool};

impl Pool {
    pub(crate) fn check_running(&self) -> Result<()> {
        self.halted.get().map_or(Ok(()), |reason| Err(Error::ReadOnly { reason: reason.clone() }))
    }

    /// Admits one change: no checkpoint is cut until the guard is dropped.
    pub(crate) fn enter(&self) -> Result<RwLockReadGuard<'_, ()>> {
        let gate = self.gate.read();
        self.check_running()?;
        Ok(gate)
    }

    pub(crate) fn stop(&self, reason: &str) {
        if self.halted.set(reason.into()).is_ok() {
            tracing::error!(reason, "the pool is now read-only");
        }
    }

    /// For the steps of a change that cannot be undone: if one fails, the half-made state must
    /// never reach a checkpoint.
    pub(crate) fn or_halt<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| {
            self.notice_failures();
            self.stop(&error.to_string());
            self.check_running().err().unwrap_or(error)
        })
    }

    pub(crate) fn notice_failures(&self) {
        for member in self.members().iter().filter(|member| member.state() == DeviceState::Online) {
            if let Some(cause) = member.fault() {
                self.fail_member(member, cause);
            }
        }
    }

    /// Takes a device out of service. The pool goes on if all that it had accepted since the last
    /// checkpoint has a copy elsewhere.
    pub(crate) fn fail_member(&self, member: &Member, cause: &str) {
        let failures = self.failures.load(SeqCst).saturating_add(1);
        let uncovered = || member.weakest_open.load(SeqCst).min(member.weakest_cut.load(SeqCst)) < failures;
        let stop =
            || self.stop(&format!("{} failed with data that no other device has: {cause}", member.name));
        if uncovered() {
            // It stays in service for reads: it may have the only copy of the metadata as well.
            return stop();
        }
        {
            let mut standing = member.standing.write();
            if standing.state != DeviceState::Online {
                return;
            }
            let (through, epoch) =
                (self.flags.committed_number.load(SeqCst), self.flags.epoch.fetch_add(1, SeqCst));
            (standing.state, standing.trust) =
                (DeviceState::Failed, Some(Trust { through, epoch, covered: true }));
        }
        self.failures.fetch_add(1, SeqCst);
        // A write under way may have come to rely on it since the first look.
        if uncovered() {
            return stop();
        }
        tracing::error!(device = member.name, cause, "a device has failed");
        self.flags.members_changed.store(true, SeqCst);
        self.await_checkpoint();
        if self.members().elect_anchors(1) {
            self.sweep.request();
        }
    }
}
