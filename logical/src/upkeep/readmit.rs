//! Takes back a device that was away.
//!
//! Nothing is read from it or written to it until every copy that names it has been judged. A copy
//! falls if the device has changed it since they parted. Otherwise it stands, but for the blocks
//! that the pool may have written since. Its metadata is never trusted, and is filled anew.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{Error, FileId, FileNumber, FileType, Module, Result};

use super::sweep::{Cursor, Walk};
use crate::checkpoint::label::Trust;
use crate::data::Edit;
use crate::index::ranges::{ALL_BLOCKS, Holding, Slots, Span, blocks_of, bytes_of};
use crate::index::record::{METADATA_SLOT, logical, physical};
use crate::members::{Member, MemberId};
use crate::metadata::{JOURNAL, SYSTEM_VOLUME, unless_absent};
use crate::{DeviceState, Pool};

const FILES_PER_STEP: usize = 128;

impl Edit<'_> {
    fn strike_out_untrusted(&mut self) -> Result<()> {
        let created_in = self.file.volume.record.lock().created_in;
        let members = self.io.members.clone();
        for copy in self.record.copies.clone() {
            for (position, member) in copy.layout.members.iter().map(|&id| members.by_id(id)).enumerate() {
                let Some((standing, module)) =
                    member.and_then(|member| Some((*member.standing.read(), member.module.as_ref()?)))
                else {
                    continue;
                };
                let (DeviceState::Stale, Some(trust)) = (standing.state, standing.trust) else { continue };
                let unchanged = match module.changed_in(physical(self.file.id, copy.slot)) {
                    Ok(generation) => {
                        generation <= standing.committed.generation && created_in <= trust.through
                    }
                    Err(Error::NoFile(_) | Error::NoVolume(_) | Error::Damaged { .. }) => false,
                    // A device that cannot be read now has not been shown to be wrong.
                    Err(error) => return Err(error),
                };
                let doubtful = copy.written_after(trust.through);
                if unchanged && (doubtful.is_empty() || copy.layout.parity == 0) {
                    self.strike_out_ranges(copy.slot, doubtful, trust)?;
                } else if let Some(copy) = self.record.copy_mut(copy.slot) {
                    copy.layout.members[position] = MemberId::NONE;
                }
            }
        }
        Ok(())
    }

    /// Stops naming a copy where its device may have missed a write.
    fn strike_out_ranges(&mut self, slot: u8, doubtful: Range<u64>, trust: Trust) -> Result<()> {
        let (file, only) = (self.file, Slots::NONE.with(slot));
        for span in file.index().walk(file.id.number, doubtful) {
            let Span { blocks, holding } = span?;
            let rest = Holding::Copies {
                current: holding.current().minus(only),
                behind: holding.behind().minus(only),
            };
            // A missed write that was covered is on a device that outlasted this one. Where there is
            // none, this copy missed nothing, and may be the only one.
            let outlasted = |id: &MemberId| {
                let theirs = self.io.members.by_id(*id).and_then(|member| member.standing.read().trust);
                theirs.is_none_or(|theirs| theirs.through > trust.through)
            };
            let superseded =
                self.record.copies(rest.current()).any(|copy| copy.layout.members.iter().any(outlasted));
            if holding.behind().contains(slot)
                || (holding.current().contains(slot) && (superseded || !trust.covered))
            {
                self.assign(blocks, rest)?;
            }
        }
        Ok(())
    }

    /// Frees the blocks that a copy kept on `module` because it was away when they were given up.
    fn free_leftovers(&self, module: &dyn Module, slot: u8) -> Result<()> {
        let Some(copy) = self.record.copy(slot) else { return Ok(()) };
        let stored = physical(self.file.id, slot);
        for span in self.file.index().walk(self.file.id.number, blocks_of(&(0..module.stat(stored)?.size))) {
            let Span { blocks, holding } = span?;
            if let Some(unused) = self.unused_rows(copy, &blocks).filter(|_| !holding.named().contains(slot))
            {
                module.punch(stored, bytes_of(&(unused.start..unused.end.min(ALL_BLOCKS.end))))?;
            }
        }
        Ok(())
    }
}

impl Pool {
    pub(super) fn readmit_step(&self, cursor: &mut Cursor) -> Result<Walk> {
        if self.members().iter().all(|member| member.state() != DeviceState::Stale) {
            return Ok(Walk::Ended);
        }
        for _ in 0..FILES_PER_STEP {
            if self.seek(cursor)?.is_none() {
                return self.readmit(cursor);
            }
            if cursor.file.number.0 != 0 {
                let _gate = self.enter()?;
                let judged = self.file(cursor.file).and_then(|file| {
                    self.edit(&file, &mut file.state.write(), |edit| edit.strike_out_untrusted())
                });
                if !matches!(judged, Err(Error::NoFile(_) | Error::NoVolume(_))) {
                    judged?;
                }
            }
            cursor.advance();
        }
        Ok(Walk::Going)
    }

    fn readmit(&self, cursor: &mut Cursor) -> Result<Walk> {
        let _gate = self.gate.write();
        self.check_running()?;
        if self.seek(cursor)?.is_some() {
            // A volume has been cloned meanwhile.
            return Ok(Walk::Going);
        }
        // So that its journal starts empty, like the others'.
        self.or_halt(self.catch_up())?;
        let members = self.members();
        for member in members.iter().filter(|member| member.state() == DeviceState::Stale) {
            let Some(module) = member.module.as_deref() else { continue };
            self.match_volumes(module)?;
            unless_absent(module.delete(JOURNAL))?;
            let mut standing = member.standing.write();
            (standing.state, standing.trust, standing.duties.littered) = (DeviceState::Online, None, true);
            standing.duties.abandoned = false;
            standing.duties.filling = member.tier != members.slowest || standing.duties.anchor;
            member.weakest_open.store(u8::MAX, SeqCst);
        }
        self.flags.members_changed.store(true, SeqCst);
        self.tiering.invalidate();
        self.restart_residents();
        self.await_checkpoint();
        Ok(Walk::Ended)
    }

    /// Gives a module the pool's volumes and no others. The caller holds the gate alone.
    pub(super) fn match_volumes(&self, module: &dyn Module) -> Result<()> {
        let wanted: Vec<_> = [SYSTEM_VOLUME].into_iter().chain(self.volumes.read().keys().copied()).collect();
        let present = module.volumes()?;
        present
            .iter()
            .filter(|volume| wanted.binary_search(volume).is_err())
            .try_for_each(|&volume| module.delete_volume(volume))?;
        wanted
            .iter()
            .filter(|volume| present.binary_search(volume).is_err())
            .try_for_each(|&volume| module.create_volume(volume))
    }

    /// One step over the physical files of the first littered device.
    pub(super) fn tidy_step(&self, cursor: &mut Cursor) -> Result<Walk> {
        let members = self.members();
        let Some((member, module)) = members.online().find(|(member, _)| member.duties().littered) else {
            return Ok(Walk::Ended);
        };
        let _gate = self.enter()?;
        let files = module.list(cursor.file, FILES_PER_STEP)?;
        for &(stored, _) in &files {
            self.tidy_file(member, module, stored)?;
            cursor.file = FileId::new(stored.volume, FileNumber(stored.number.0.saturating_add(1)));
        }
        if files.len() < FILES_PER_STEP {
            member.standing.write().duties.littered = false;
            *cursor = Cursor::default();
        }
        self.touch();
        Ok(Walk::Going)
    }

    fn tidy_file(&self, member: &Member, module: &dyn Module, stored: FileId) -> Result<()> {
        let (id, slot) = logical(stored);
        if id.volume == SYSTEM_VOLUME || id.number.0 == 0 {
            return Ok(());
        }
        let file = self.file(id)?;
        let mut state = file.state.write();
        let named = state.record.as_ref().is_some_and(|record| match slot {
            METADATA_SLOT => record.file_type == FileType::Metadata,
            _ => record.copy(slot).is_some_and(|copy| copy.layout.members.contains(&member.id)),
        });
        unless_absent(if named {
            self.edit(&file, &mut state, |edit| edit.free_leftovers(module, slot))
        } else {
            module.delete(stored)
        })
    }
}
