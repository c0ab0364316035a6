//! The intent log, on the fastest devices.

use loris_interface::{Error, FileId, Result, Task};

use crate::Pool;
use crate::members::{MemberId, Members};

impl Pool {
    /// As many devices of the fastest working tier as the most redundant file calls for.
    pub(super) fn choose_log_members(&self, members: &Members) -> Vec<MemberId> {
        let fastest = members.online().next().map(|(member, _)| member.tier);
        let peers = members.online().filter(|(member, _)| Some(member.tier) == fastest);
        peers.map(|(member, _)| member.id).take(usize::from(self.catalog().tolerance()) + 1).collect()
    }

    pub(crate) fn log_is_enough_for(&self, file: FileId) -> Result<bool> {
        let (copies, most) = (self.checkpoints.lock().label.log_members.len(), self.catalog().tolerance());
        if copies > most.into() {
            return Ok(true);
        }
        let file = self.file(file)?;
        let is_data = file.state.read().record()?.file_type == loris_interface::FileType::Data;
        Ok(is_data && copies > self.inherited(&file)?.redundancy.tolerance().into())
    }

    pub(crate) fn append_to_log(&self, record: &[u8]) -> Result<()> {
        self.check_running()?;
        let members = self.members();
        let (chain, ids) = {
            let label = &self.checkpoints.lock().label;
            (label.log_chain, label.log_members.clone())
        };
        let modules: Option<Vec<_>> = ids.iter().map(|&id| members.by_id(id)?.online()).collect();
        // While a failure is unrecorded, a crash would bring the pool back with that device's log.
        let unrecorded = self.flags.members_changed.load(std::sync::atomic::Ordering::SeqCst);
        let Some(modules) = modules.filter(|modules| !modules.is_empty() && !unrecorded) else {
            return Err(Error::Invalid("the intent log has no devices until the next checkpoint"));
        };
        self.touch();
        let mut results = vec![Ok(()); modules.len()];
        let tasks = modules.iter().zip(&mut results);
        let tasks = tasks
            .map(|(module, result)| Box::new(move || *result = module.log_append(chain, record)) as Task<'_>);
        self.options.clock.parallel(tasks.collect());
        results.into_iter().collect()
    }

    /// The devices hold the same records, but for the last. Each carries on where those before it ended.
    pub(crate) fn replay_log(&self, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        if self.halted.get().is_some() {
            return Ok(());
        }
        let members = self.members();
        let label = self.checkpoints.lock().label.clone();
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
        match damage.filter(|_| !whole) {
            Some(error) if self.options.degraded => {
                self.warn(format!(
                    "the intent log breaks off, and what was synced after that point is lost: {error}"
                ));
                self.touch();
                Ok(())
            }
            damage => damage.map_or(Ok(()), Err),
        }
    }
}
