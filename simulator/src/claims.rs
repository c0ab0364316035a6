//! Takes a pool at its word: what its status says of its safety must be so.

use std::sync::Arc;

use loris_interface::ManualClock;
use loris_logical::Status;
use loris_naming::{Atime, Inode};
use loris_stack::{Stack, unwatched};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::observe::observe;
use crate::reading::Losses;
use crate::recovery::open;
use crate::{Rack, Simulation};

/// The names of the devices that `status` says can be lost.
pub(crate) fn spare_devices(status: &Status) -> Vec<String> {
    let spare = status.devices.iter().filter(|device| status.protection.can_lose.contains(&device.id));
    spare.map(|device| device.name.clone()).collect()
}

/// Whether a pool has all the redundancy that is set, and no complaint, by its own account.
pub(crate) fn says_all_is_well(status: &Status) -> bool {
    let protection = &status.protection;
    status.warnings.is_empty()
        && protection.under_protected_bytes == 0
        && !protection.is_being_counted
        && !protection.is_unfinished
}

impl Simulation {
    /// Cuts the power, and takes away a device that the pool says it can lose, or in a redundant pool
    /// has it forget its last flush. Nothing that was promised may be missing.
    pub(crate) fn examine_claim(&mut self) -> Result<(), String> {
        let random = &mut ChaCha8Rng::seed_from_u64(self.cut_random.random());
        let (status, cut) = (self.stack.pool().status(), self.rack.cut());
        let spare = spare_devices(&status);
        // The pool cannot know of a fault that it has not met yet.
        let is_informed = !self.faulty && self.dead.is_empty() && status.protection.lost_bytes == 0;
        let Some(victim) = spare.choose(random).filter(|_| is_informed) else { return Ok(()) };
        self.tally.claims += 1;
        let (mut absent, seed) = (self.unplugged.clone(), random.random());
        let (rack, fate) = if random.random_ratio(1, 3) && self.cover.is_complete() {
            (cut.restore_forgetful(seed, victim), "forgets its last flush")
        } else {
            absent.push(victim.clone());
            (cut.restore(seed), "is lost")
        };
        self.expect_everything(&rack, &absent, random).map_err(|complaint| {
            format!("the pool says that it can lose {victim}, but if that {fate}, {complaint}")
        })
    }

    fn expect_everything(
        &self,
        rack: &Rack,
        absent: &[String],
        random: &mut ChaCha8Rng,
    ) -> Result<(), String> {
        let mut options = self.setup.options.clone();
        (options.clock, options.atime) = (Arc::new(ManualClock::default()), Atime::Never);
        let (devices, options) = self.mounting(rack, absent, &options, random);
        let stack = open(devices, &options)?;
        let mut tree = self.history.explain(&observe(&stack)?)?;
        let in_full = self.is_time_for_all(random);
        self.read_data(&stack, &mut tree, Losses::default(), (!in_full).then_some(random))
    }
}

/// The pool must count each file as `lost` that cannot be read, and if those are `all`, name no other.
pub(crate) fn check_lost_list(stack: &Stack, lost: &[Inode], is_all: bool) -> Result<(), String> {
    let (protection, is_all_readable) = (stack.pool().status().protection, lost.is_empty());
    // The others read from a lagging mirror. Whoever read them has held each error against its location.
    let is_unreadable =
        |inode: &&Inode| stack.pool().locate(inode.file()).is_ok_and(|location| location.lost_bytes > 0);
    let lost: Vec<_> = lost.iter().filter(is_unreadable).collect();
    if !lost.is_empty() && protection.lost_bytes == 0 && !protection.is_being_counted {
        return Err("files cannot be read, and the pool counts no byte as lost".to_owned());
    }
    if !is_all || (protection.lost_bytes == 0 && lost.is_empty()) {
        return Ok(());
    }
    let listed = stack.lost_files(usize::MAX, &mut unwatched).map_err(|error| error.to_string())?.files;
    if let Some(inode) = lost.iter().find(|inode| listed.iter().all(|listed| listed.file != inode.file())) {
        return Err(format!("file {} cannot be read, and is not listed as lost", inode.file()));
    }
    match listed.iter().find(|listed| listed.path.is_some() && is_all_readable) {
        Some(listed) => Err(format!("{listed:?} is listed as lost, and can be read")),
        None => Ok(()),
    }
}
