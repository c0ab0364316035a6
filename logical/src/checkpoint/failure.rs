//! What the pool does when a device, or a change, fails.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{Error, Result};

use super::Checkpointer;
use crate::members::{Member, Trust};
use crate::report::DeviceState;

impl Checkpointer {
    /// Why the pool takes no changes, if it does not.
    pub(crate) fn halted(&self) -> Option<&Arc<str>> {
        self.halted.get()
    }

    pub(crate) fn check_running(&self) -> Result<()> {
        self.halted.get().map_or(Ok(()), |reason| Err(Error::ReadOnly { reason: reason.clone() }))
    }

    /// Like [`Self::stop`], for a caller that reports its own trouble or has none.
    pub(crate) fn stop_quietly(&self, reason: &str) {
        self.halted.get_or_init(|| reason.into());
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
        for member in self.roster.members().iter().filter(|member| member.state() == DeviceState::Online) {
            if let Some(cause) = member.fault() {
                self.fail_member(member, cause);
            }
        }
    }

    /// Takes a device out of service. The pool goes on if all that it had accepted since the last
    /// checkpoint has a copy elsewhere.
    pub(super) fn fail_member(&self, member: &Member, cause: &str) {
        let failures = self.failures.load(SeqCst).saturating_add(1);
        let uncovered = || member.weakest_reliance() < failures;
        let stop =
            || self.stop(&format!("{} failed with data that no other device has: {cause}", member.name));
        if uncovered() {
            // It stays in service for reads: it may have the only copy of the metadata as well.
            return stop();
        }
        let trust = || Trust {
            through: self.committed_number.load(SeqCst),
            epoch: self.epoch.fetch_add(1, SeqCst),
            covered: true,
        };
        if !member.fail(trust) {
            return;
        }
        self.failures.fetch_add(1, SeqCst);
        // A write under way may have come to rely on it since the first look.
        if uncovered() {
            return stop();
        }
        tracing::error!(device = member.name, cause, "a device has failed");
        self.involve_everyone();
        self.request();
    }
}
