//! The intent log, on the fastest devices.

use loris_interface::{Error, Result, Task};

use super::Checkpointer;
use crate::members::{MemberId, Members};

/// As many devices of the fastest working tier as survive `tolerance` failures.
pub(super) fn choose_members(members: &Members, tolerance: u8) -> Vec<MemberId> {
    let fastest = members.online().next().map(|(member, _)| member.tier);
    let peers = members.online().filter(|(member, _)| Some(member.tier) == fastest);
    peers.map(|(member, _)| member.id).take(usize::from(tolerance) + 1).collect()
}

impl Checkpointer {
    /// The devices that the log is on until the next checkpoint.
    pub(crate) fn log_members(&self) -> smallvec::SmallVec<[MemberId; 4]> {
        self.state.lock().label.log_members[..].into()
    }

    pub(crate) fn append_to_log(&self, record: &[u8]) -> Result<()> {
        self.check_running()?;
        let members = self.roster.members();
        let (chain, ids) = {
            let label = &self.state.lock().label;
            (label.log_chain, label.log_members.clone())
        };
        let modules: Option<Vec<_>> = ids.iter().map(|&id| members.by_id(id)?.online()).collect();
        // While a failure is unrecorded, a crash would bring the pool back with that device's log.
        let unrecorded = self.involves_everyone();
        let Some(modules) = modules.filter(|modules| !modules.is_empty() && !unrecorded) else {
            return Err(Error::Invalid("the intent log has no devices until the next checkpoint"));
        };
        self.touch();
        let mut results = vec![Ok(()); modules.len()];
        let tasks = modules.iter().zip(&mut results);
        let tasks = tasks
            .map(|(module, result)| Box::new(move || *result = module.log_append(chain, record)) as Task<'_>);
        self.clock.parallel(tasks.collect());
        results.into_iter().collect()
    }

    /// The devices hold the same records, but for the last. Each carries on where those before it ended.
    /// Returns the damage at which the log breaks off, if it does on every device.
    pub(crate) fn replay_log(&self, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<Option<Error>> {
        if self.halted.get().is_some() {
            return Ok(None);
        }
        let members = self.roster.members();
        let label = self.state.lock().label.clone();
        let (mut visited, mut damage, mut whole) = (0, None, false);
        for module in label.log_members.iter().filter_map(|&id| members.by_id(id)?.online()) {
            let (mut seen, mut refused) = (0, false);
            let result = module.log_replay(label.log_chain, &mut |record| {
                seen += 1;
                if seen <= visited {
                    return Ok(());
                }
                visited = seen;
                self.touch();
                visit(record).inspect_err(|_| refused = true)
            });
            match result {
                Ok(()) => whole = true,
                Err(error) if refused => return Err(error),
                Err(error) => damage = Some(error),
            }
        }
        Ok(damage.filter(|_| !whole))
    }
}
