//! Steering data by hand: moves, pins and settings.

use loris_interface::{Error, FileId, Progress, Store, VolumeId};
use loris_logical::plugin::Tier;
use loris_logical::{Conversion, DeviceState, Pool, PoolError, Redundancy, Rule, Setting};
use loris_naming::{Attributes, Inode, Kind};
use serde::{Deserialize, Serialize};

use crate::stack::any_worked;
use crate::walk::{Walk, unless_gone};
use crate::{Advance, Background, Result, Stack, StackError, Watch};

/// How often one step of a move is tried again after room has been sought for it.
const RETRIES_MAX: u32 = 8;
/// How many background steps one search for room takes before its checkpoint.
const RELIEF_STEPS_MAX: u32 = 64;

/// What a move or a pin came to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MoveReport {
    /// The regular files that are now in place.
    pub files: u64,
    /// The data that had to be copied for that.
    pub copied_bytes: u64,
    /// The files that were left, because they are pinned to another tier.
    pub pinned_files: u64,
}

/// A tier, by rank and by name.
#[derive(Clone, Copy)]
struct Target<'a> {
    tier: Tier,
    name: &'a str,
}

impl Stack {
    /// Moves the data at and below `top` to `tier`. Other tiers keep only what redundancy needs.
    /// A file that is pinned elsewhere is left, which is an error only if it is `top` itself.
    pub fn move_to(&self, top: Inode, tier: &str, watch: Watch<'_>) -> Result<MoveReport> {
        let target = Target { tier: self.pool.tier(tier)?, name: tier };
        self.durably(|| self.move_tree(top, Some(target), watch))
    }

    /// Brings the data at and below `top` into line with its pins and redundancy now, rather than
    /// in the background. It fails if some of it is left with less redundancy than is set.
    pub fn conform(&self, top: Inode, watch: Watch<'_>) -> Result<MoveReport> {
        let report = self.durably(|| self.move_tree(top, None, watch))?;
        if self.naming.attributes(top)?.kind == Kind::Directory {
            // Only the sweep's own pass completes the counts.
            self.wait_for_sweep(watch)?;
        }
        let status = self.pool.status();
        let bytes = match status.protection.under_protected_bytes {
            0 => 0,
            _ => self.locate(top, watch)?.location.under_protected_bytes,
        };
        let is_whole = status
            .devices
            .iter()
            .all(|device| matches!(device.state, DeviceState::Online | DeviceState::Draining));
        let cause = if is_whole { "the devices lack room" } else { "a device is out of service" };
        if bytes == 0 { Ok(report) } else { Err(StackError::UnderProtected { bytes, cause }) }
    }

    /// Pins everything at and below `top` to `tier`, with what is made there later, and moves it.
    /// If it cannot fit, nothing changes.
    pub fn pin(&self, top: Inode, tier: &str, watch: Watch<'_>) -> Result<MoveReport> {
        let target = Target { tier: self.pool.tier(tier)?, name: tier };
        self.durably(|| {
            let needed_bytes = self.bytes_not_pinned(top, target, watch)?;
            let room_bytes = self.pool.pin_room(target.tier);
            if needed_bytes > room_bytes {
                return Err(StackError::PinWouldNotFit { tier: tier.to_owned(), needed_bytes, room_bytes });
            }
            self.with_room(|| self.pool.set(top.file(), Setting::Pin(target.tier)))?;
            self.repin_tree(top, Some(target), watch)?;
            self.move_tree(top, Some(target), watch)
        })
    }

    /// Leaves everything at and below `top` to its policy again.
    pub fn unpin(&self, top: Inode, watch: Watch<'_>) -> Result<()> {
        self.durably(|| {
            self.naming.check_writable(top)?;
            self.repin_tree(top, None, watch)
        })
    }

    /// Changes one setting of a file or directory. Existing data follows in the background.
    pub fn set(&self, inode: Inode, setting: Setting) -> Result<()> {
        self.durably(|| {
            self.cache.write_back(inode.file())?;
            self.with_room(|| self.pool.set(inode.file(), setting.clone()))
        })
    }

    /// Changes the redundancy of a file or directory, or with `None` has it inherit again. If the
    /// devices are certain to lack room for that, nothing changes. Existing data follows in the background.
    pub fn set_redundancy(&self, top: Inode, redundancy: Option<Redundancy>, watch: Watch<'_>) -> Result<()> {
        if let Some(to) = redundancy.filter(|to| to.tolerance() > 0 && !self.is_read_only()) {
            self.sync()?;
            let (mut sum, mut advance) = (Conversion::default(), Advance::default());
            // What cannot be read only makes the estimate lower.
            for found in
                Walk::without_snapshots(self, top)?.flatten().filter(|found| found.kind == Kind::File)
            {
                let _ = self.pool.estimate_conversion(found.inode.file(), top.file(), to, &mut sum);
                advance.files += 1;
                advance.tell(watch)?;
            }
            self.pool.admit_conversion(to, sum)?;
        }
        self.set(top, Setting::Redundancy(redundancy))
    }

    /// Sets or lifts the limit on what a volume holds.
    pub fn set_quota(&self, volume: VolumeId, bytes: Option<u64>) -> Result<()> {
        self.durably(|| self.with_room(|| Ok(self.pool.set_quota(volume, bytes)?)))
    }

    /// Replaces the rules that give files a policy by name and size.
    pub fn set_rules(&self, rules: Vec<Rule>) -> Result<()> {
        self.durably(|| self.with_room(|| self.pool.set_rules(rules.clone())))
    }

    fn bytes_not_pinned(&self, top: Inode, target: Target<'_>, watch: Watch<'_>) -> Result<u64> {
        let (mut advance, mut bytes) = (Advance::default(), 0u64);
        for found in Walk::new(&self.naming, top) {
            let Attributes { inode, kind, allocated_bytes, .. } = found?;
            let location = unless_gone(self.locate_file(inode.file()))?;
            if kind == Kind::File
                && location.is_some_and(|location| location.pin.as_deref() != Some(target.name))
            {
                bytes = bytes.saturating_add(allocated_bytes);
                advance.files += 1;
            }
            advance.tell(watch)?;
        }
        Ok(bytes)
    }

    fn repin_tree(&self, top: Inode, target: Option<Target<'_>>, watch: Watch<'_>) -> Result<()> {
        let mut advance = Advance::default();
        for found in Walk::new(&self.naming, top) {
            let Attributes { inode, kind, .. } = found?;
            match unless_gone(self.repin(inode.file(), target)) {
                Ok(_) | Err(StackError::Pool(PoolError::Files(Error::Snapshot(_)))) => {}
                Err(error) => return Err(error),
            }
            self.checkpoint_if_pressed()?;
            advance.files += u64::from(kind == Kind::File);
            advance.tell(watch)?;
        }
        Ok(())
    }

    /// Gives a file the pin wanted, by inheritance if that will do. It will not where the file
    /// inherits through a hard link outside the tree, or from a pinned directory above it.
    fn repin(&self, file: FileId, target: Option<Target<'_>>) -> Result<()> {
        let own = target.map_or(Setting::Unpin, |target| Setting::Pin(target.tier));
        for setting in [Setting::InheritPin, own] {
            if self.locate_file(file)?.pin.as_deref() == target.map(|target| target.name) {
                break;
            }
            self.with_room(|| self.pool.set(file, setting.clone()))?;
        }
        Ok(())
    }

    fn move_tree(&self, top: Inode, target: Option<Target<'_>>, watch: Watch<'_>) -> Result<MoveReport> {
        let (mut advance, mut pinned_files) = (Advance::default(), 0);
        let mut move_all = |walk: &mut Walk<'_>| {
            for found in walk {
                let found = found?;
                if found.kind == Kind::File {
                    match unless_gone(self.move_file(&found, target, found.inode != top, &mut advance, watch))
                    {
                        Err(StackError::Pool(PoolError::Pinned)) if found.inode != top => pinned_files += 1,
                        moved => advance.files += u64::from(moved?.is_some()),
                    }
                }
                advance.tell(watch)?;
            }
            if self.pool.has_lagging_snapshots() { self.wait_for_sweep(watch) } else { Ok(()) }
        };
        let mut walk = Walk::without_snapshots(self, top)?;
        move_all(&mut walk)?;
        // They have followed, but for what they alone hold. Without a target, the sweep sees to that.
        walk.passed_over.sort_unstable();
        for &snapshot in walk.passed_over.iter().rev().filter(|_| target.is_some()) {
            unless_gone(move_all(&mut Walk::new(&self.naming, snapshot)))?;
        }
        Ok(MoveReport { files: advance.files, copied_bytes: advance.done, pinned_files })
    }

    fn move_file(
        &self,
        found: &Attributes,
        target: Option<Target<'_>>,
        is_one_of_many: bool,
        advance: &mut Advance,
        watch: Watch<'_>,
    ) -> Result<()> {
        let file = found.inode.file();
        self.cache.write_back(file)?;
        let (mut offset, mut retries) = (0, 0);
        // A file that grows as fast as it is moved is followed no further than where it ended.
        while offset < found.size {
            let step = if is_one_of_many { Pool::move_step_in_bulk } else { Pool::move_step };
            match step(&self.pool, file, offset, target.map(|target| target.tier)) {
                Ok(moved) => {
                    (offset, retries) = (moved.next.unwrap_or(u64::MAX), 0);
                    advance.done += moved.copied_bytes;
                    self.checkpoint_if_pressed()?;
                }
                Err(PoolError::Files(Error::NoSpace)) if retries < RETRIES_MAX => {
                    retries += 1;
                    // They hold on to the room that the data has left.
                    if self.pool.has_lagging_snapshots() {
                        self.wait_for_sweep(watch)?;
                    }
                    let _ = self.seek_room()?;
                }
                Err(PoolError::Files(Error::NoSpace)) => {
                    let place =
                        target.map_or("the pool".to_owned(), |target| format!("the tier {}", target.name));
                    return Err(StackError::Full { place, copied_bytes: advance.done });
                }
                Err(error) => return Err(error.into()),
            }
            advance.tell(watch)?;
        }
        Ok(())
    }

    /// Makes a change below the cache, and tries again while the pool can make room for it.
    fn with_room(&self, change: impl Fn() -> Result<(), PoolError>) -> Result<()> {
        for _ in 0..RETRIES_MAX {
            match change() {
                Err(PoolError::Files(Error::NoSpace)) if self.pool.reclaim()? => self.sync()?,
                outcome => return Ok(outcome?),
            }
        }
        Ok(change()?)
    }

    /// Lets the policies and the pool free what they can, and commits that so that it can be reused.
    pub(crate) fn seek_room(&self) -> Result<Progress> {
        let step = || any_worked([self.step(Background::Mover), self.step(Background::Upkeep)]);
        let steps = (0..RELIEF_STEPS_MAX).take_while(|_| step() == Progress::Worked).count();
        self.sync()?;
        Ok(if steps > 0 { Progress::Worked } else { Progress::Idle })
    }
}
