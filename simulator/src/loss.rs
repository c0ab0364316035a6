//! What must hold of a pool that has lost one more device.

use loris_interface::{Device, Error};
use loris_logical::{DeviceState, PoolError};
use loris_naming::NamingError;
use loris_stack::{Options, Stack, StackError, unwatched};
use rand::Rng;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use crate::audit::{audit, check_writable};
use crate::model::{Setback, Tree, split};
use crate::observe::observe;
use crate::reading::Losses;
use crate::recovery::readmit;
use crate::{Rack, Simulation};

/// One in so many of the pools that are examined in full gets a new device for the lost one.
const REPLACED_ONE_IN: u32 = 4;

impl Simulation {
    /// Opens `rack` without `victim`, and without the devices that were `absent` anyway.
    pub(crate) fn examine_loss(
        &self,
        rack: &Rack,
        absent: &[String],
        victim: &str,
        options: &Options,
        random: &mut ChaCha8Rng,
    ) -> Result<(), String> {
        let status = self.stack.pool().status();
        let exposed = self.cover.exposed || self.lacks_room_for_second_copy(&status);
        let without = [absent, &[victim.to_owned()]].concat();
        if status.devices.iter().all(|device| without.contains(&device.name)) {
            return Ok(());
        }
        let (devices, options) = self.mounting(rack, &without, options, random);
        let stack = match Stack::open(devices, &options) {
            // The metadata was on that device alone, for one of the reasons that `Cover` follows.
            Err(
                StackError::Pool(
                    PoolError::NoMetadata { .. }
                    | PoolError::NoCheckpoint
                    | PoolError::Files(Error::Lost { .. }),
                )
                | StackError::Files(Error::Lost { .. })
                | StackError::Log(Error::Lost { .. })
                | StackError::NeedsRepair(Error::Lost { .. })
                | StackError::Naming(NamingError::Storage(Error::Lost { .. }))
                | StackError::Device(_)
                | StackError::NoDevices,
            ) if exposed => return Ok(()),
            opened => opened.map_err(|error| format!("the pool does not open: {error}"))?,
        };
        // Or a part of it was. Want of room is never a reason to stop.
        let reason = stack.pool().status().read_only;
        if exposed && reason.is_some_and(|reason| !reason.contains(&Error::NoSpace.to_string())) {
            return Ok(());
        }
        check_writable(&stack)?;
        readmit(&stack);

        // The log may have been on that device alone, and the slowest tier's metadata lags.
        let is_slowest = status.tiers.last().is_some_and(|tier| tier.name == tier_of(victim));
        let found = observe(&stack)?;
        let (mut tree, is_older) = match self.history.explain_after(Setback::Log, &found) {
            Err(_) if exposed || !is_slowest => (self.history.explain_after(Setback::Lag, &found)?, true),
            explained => (explained?, false),
        };
        // The names do not show how old a batch is.
        if exposed || !is_slowest {
            tree.loosen_batches(Setback::Lag);
        }
        // What was written while another device was out may have had no room for all its copies.
        let losses = Losses { devices: if self.cover.impaired { usize::MAX } else { 1 }, is_older };
        let in_full = self.is_time_for_all(random);
        self.read_data(&stack, &mut tree, losses, (!in_full).then_some(&mut *random))?;
        if in_full {
            audit(&stack, &tree)?;
        }
        let is_member = stack.device_id(victim).is_ok();
        if in_full && is_member && !self.cover.impaired && random.random_ratio(1, REPLACED_ONE_IN) {
            self.replace(&stack, rack, victim)?;
            let after = |complaint| format!("once it is replaced, {complaint}");
            stack.cache().drop_clean();
            self.read_exactly(&stack, &tree, losses).map_err(after)?;
            audit(&stack, &tree).map_err(after)?;
        }
        remove_something(&stack, &tree, random)
    }

    fn replace(&self, stack: &Stack, rack: &Rack, victim: &str) -> Result<(), String> {
        let size_bytes = rack.device(victim).map_or(0, |device| device.size_bytes());
        let new = self.setup.new_device(rack, tier_of(victim), size_bytes).device;
        let replaced = stack.device_id(victim).and_then(|old| stack.replace_device(old, new, &mut unwatched));
        match replaced {
            // A pool may be too full for all its copies, if it says so.
            Ok(_) | Err(StackError::LeftWithWarnings { .. }) => {}
            Err(error) => return Err(format!("it cannot be replaced: {error}")),
        }
        match stack.pool().status().devices.iter().find(|device| device.state == DeviceState::Missing) {
            Some(device) => Err(format!("{} is still missing after the replacement", device.name)),
            None => check_writable(stack),
        }
    }
}

/// The tier that a device is named after.
pub(crate) fn tier_of(device: &str) -> &str {
    device.trim_end_matches(|letter: char| letter.is_ascii_digit())
}

/// Deletes a file, if there is one, and syncs.
fn remove_something(stack: &Stack, tree: &Tree, random: &mut impl Rng) -> Result<(), String> {
    let removable = tree.paths().into_iter().filter_map(|(path, id)| match &tree.nodes[&id] {
        node if node.frozen => None,
        node if node.entries().is_none() => Some((tree.at(split(&path).0).real(), split(&path).1.to_owned())),
        node => node.batch.filter(|batch| batch.least > 0).map(|batch| (node.real(), batch.name(0))),
    });
    if let Some((directory, name)) = removable.choose(random) {
        let removed = stack.naming().unlink(directory, name.as_bytes());
        removed.map_err(|error| format!("a file cannot be deleted: {error}"))?;
    }
    stack.sync().map_err(|error| format!("a sync fails: {error}"))?;
    check_writable(stack)
}
