//! One pass over the files of one volume.

use loris_interface::{FileId, FileNumber, Result, VolumeId};
use smallvec::SmallVec;

use super::Sweep;
use super::attempts::Outset;
use super::conform::{Cursor, Outcome};
use crate::inherit::Own;
use crate::mover::Snapshots;
use crate::settings::Redundancy;
use crate::upkeep::{FILES_PER_STEP, Walk};
use crate::volumes::Volume;

/// A step ends once it has copied this much.
pub(super) const STEP_BYTES: u64 = 512 << 10;

pub(super) struct Pass {
    volume: VolumeId,
    /// The file in hand.
    cursor: Option<Cursor>,
    /// `None` if an earlier mount began it.
    outset: Option<Outset>,
    outcome: Outcome,
    /// Those that it has seen set on a file or directory.
    redundancies: SmallVec<[Redundancy; 2]>,
}

impl Sweep {
    pub(super) fn begin_pass(&self, volume: &Volume) -> Pass {
        let mut outset = Some(self.attempts.outset(volume));
        self.volumes.amend_facts(volume, |facts| match facts.sweep.next {
            Some(_) => outset = None,
            None => (facts.sweep.is_wanted, facts.sweep.next) = (false, Some(FileNumber::FIRST)),
        });
        let (outcome, redundancies) = Default::default();
        Pass { volume: volume.id, cursor: None, outset, outcome, redundancies }
    }

    pub(super) fn step_pass(&self, pass: &mut Pass) -> Result<Walk> {
        let Ok(volume) = self.volumes.get(pass.volume) else { return Ok(Walk::Ended) };
        // The metadata has the first claim on a new device.
        if self.roster.members().iter().any(|member| member.leaving().is_some()) && self.replicas.is_pending()
        {
            return Ok(Walk::Waiting);
        }
        pass.outcome.copied_bytes = 0;
        for _ in 0..FILES_PER_STEP {
            if pass.cursor.is_none() && !self.seek(&volume, pass) {
                self.end_pass(&volume, pass);
                return Ok(Walk::Ended);
            }
            let Some(cursor) = &mut pass.cursor else { break };
            match self.conformer.step(cursor, Snapshots::MayFollowLater, &mut pass.outcome)? {
                Walk::Going => {}
                Walk::Waiting => return Ok(Walk::Waiting),
                Walk::Ended => {
                    let next = Some(FileNumber(cursor.file.number.0 + 1));
                    self.volumes.amend_sweep(&volume, |sweep| {
                        sweep.next = next;
                        sweep.is_unfinished |= pass.outcome.obstacle.is_some();
                    });
                    pass.cursor = None;
                }
            }
            if pass.outcome.copied_bytes >= STEP_BYTES {
                break;
            }
        }
        Ok(Walk::Going)
    }

    /// Takes the next file in hand. False at the end.
    fn seek(&self, volume: &Volume, pass: &mut Pass) -> bool {
        let from = volume.with(|record| record.facts.sweep.next).unwrap_or(FileNumber::FIRST);
        let found = volume.index.next_number(from, &mut |error| {
            pass.outcome.obstacle.get_or_insert_with(|| error.to_string());
        });
        let Some(number) = found else { return false };
        let own = Own::of(&volume.index, number).ok().and_then(|own| own.redundancy);
        pass.redundancies.extend(own.filter(|own| !pass.redundancies.contains(own)));
        pass.cursor = Some(Cursor::at(FileId::new(volume.id, number)));
        true
    }

    fn end_pass(&self, volume: &Volume, pass: &mut Pass) {
        let Outcome { obstacle, has_old_due, .. } = &pass.outcome;
        self.volumes.amend_facts(volume, |facts| {
            let sweep = &mut facts.sweep;
            sweep.next = None;
            // The first part of a pass that was resumed has left its own word in the record.
            sweep.is_unfinished = obstacle.is_some() || (sweep.is_unfinished && pass.outset.is_none());
            let has_seen_all = !sweep.is_wanted && (pass.outset.is_some() || !sweep.is_unfinished);
            sweep.has_old_dues &= *has_old_due || !has_seen_all;
            if pass.outset.is_some() && !sweep.is_wanted && obstacle.is_none() {
                facts.redundancies = std::mem::take(&mut pass.redundancies);
            }
        });
        if let Some(outset) = pass.outset {
            self.attempts.note_pass(volume, outset, &pass.outcome);
        }
    }
}
