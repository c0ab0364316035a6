//! Verifying every copy of everything, a little at a time, beside other work.

use loris_interface::{BLOCK_BYTES, Error, Problem, Result, ScrubFindings, ScrubStep, VolumeId};

use super::Physical;
use super::scrub_tree::Step;
use crate::disk::{Flaw, Remedy};
use crate::items::Key;
use crate::space::{Position, Verified};
use crate::superblock::Slot;
use crate::wire::Reader;

/// How a problem ends if a repair would mend it.
pub(super) const REMEDY: &str = "`loris check --repair` mends that";

/// What is verified next, in this order.
#[derive(Clone, Copy)]
enum Cursor {
    Superblocks,
    /// The bitmap (0) or the reference counts (1).
    Table(u8, Position),
    /// A volume's tree, or the catalog.
    Tree(Option<VolumeId>, Key),
}

impl Cursor {
    fn encode(self) -> Vec<u8> {
        let (tag, first, second) = match self {
            Self::Superblocks => return Vec::new(),
            Self::Table(table, (depth, index)) => (table, depth as u32, index.into()),
            Self::Tree(None, key) => (2, 0, key.0),
            Self::Tree(Some(volume), key) => (3, volume.0, key.0),
        };
        [&[tag][..], &first.to_le_bytes(), &second.to_le_bytes()].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let Some(tag) = reader.u8() else { return Some(Self::Superblocks) };
        let (first, second) = (reader.u32()?, reader.u128()?);
        match tag {
            0 | 1 => Some(Self::Table(tag, (first as usize, second.try_into().ok()?))),
            2 => Some(Self::Tree(None, Key(second))),
            3 => Some(Self::Tree(Some(VolumeId(first)), Key(second))),
            _ => None,
        }
    }
}

/// A problem that no one file accounts for.
pub(super) fn problem(message: impl ToString) -> Problem {
    Problem { file: None, message: message.to_string() }
}

impl Flaw {
    pub(super) fn problem(&self) -> Problem {
        let outlook = if self.lost { "no good copy is on this device" } else { "its twin is good" };
        problem(format!("{}; {outlook}", self.error))
    }

    /// The same for a block of the module's own.
    pub(super) fn problem_for_repair(&self) -> Problem {
        problem(format!("{}; {REMEDY}", self.problem().message))
    }
}

impl Physical {
    pub(super) fn scrub_from(&self, bytes: &[u8]) -> Result<ScrubFindings> {
        let cursor = Cursor::decode(bytes).ok_or(Error::Invalid("not a scrub cursor"))?;
        let mut expected = self.scrub.lock();
        // Any other step belongs to another scrub, or repeats one whose findings may have been dropped.
        if expected.take().as_deref() != Some(bytes) {
            *self.verified.lock() = Verified::default();
        }
        self.verified.lock().begin_step();
        let outcome = self.scrub_some(cursor);
        *expected = outcome.as_ref().ok().and_then(|findings| findings.step.next.clone());
        match *expected {
            Some(_) => self.verified.lock().end_step(),
            None => *self.verified.lock() = Verified::default(),
        }
        outcome
    }

    fn scrub_some(&self, cursor: Cursor) -> Result<ScrubFindings> {
        let (mut step, mut cursor) = (Step::new(self), Some(cursor));
        let repaired = self.disk.health().repaired_blocks;
        while let Some(at) = cursor.filter(|_| step.has_room()) {
            step.visits += 1;
            cursor = match at {
                Cursor::Superblocks => {
                    step.findings.step.problems.extend(self.audit_superblocks(Remedy::Repair));
                    step.findings.step.verified_bytes += 2 * BLOCK_BYTES;
                    Some(Cursor::Table(0, (0, 0)))
                }
                Cursor::Table(table, page) => Some(self.scrub_table(table, page, &mut step.findings.step)),
                Cursor::Tree(volume, key) => match step.scrub_tree(volume, key)? {
                    Some(next) => Some(Cursor::Tree(volume, next)),
                    None => self.volume_after(volume)?.map(|next| Cursor::Tree(Some(next), Key::MIN)),
                },
            };
        }
        if self.disk.health().repaired_blocks != repaired {
            self.disk.flush()?;
        }
        let mut findings = step.finish();
        findings.step.next = cursor.map(Cursor::encode);
        Ok(findings)
    }

    fn volume_after(&self, volume: Option<VolumeId>) -> Result<Option<VolumeId>> {
        let Some(from) = volume.map_or(Some(0), |volume| volume.0.checked_add(1)) else { return Ok(None) };
        Ok(self.list_volumes(VolumeId(from), 1)?.pop())
    }

    /// Holds both copies of the newest superblock against what they should be.
    pub(super) fn audit_superblocks(&self, remedy: Remedy) -> Vec<Problem> {
        let checkpoints = self.checkpoint.lock();
        let expected = checkpoints.durable.encode();
        let (slot, mut found) = (Slot::decode(&expected), vec![0; expected.len()]);
        let mut is_bad = |&block: &u64| {
            let sound = self.disk.read(block, &mut found).is_ok() && Slot::decode(&found) == slot;
            !(sound || (remedy == Remedy::Repair && self.disk.repair(block, &expected)))
        };
        let bad = checkpoints.durable.places().into_iter().filter(&mut is_bad);
        bad.map(|block| problem(self.disk.damaged("a copy of the superblock", block))).collect()
    }

    fn scrub_table(&self, number: u8, from: Position, step: &mut ScrubStep) -> Cursor {
        let mut space = self.space.lock();
        let audited = space.load_vital_pages().and_then(|()| match number {
            0 => space.bitmap.audit(from, Remedy::Repair),
            _ => space.references.audit(from, Remedy::Repair),
        });
        self.publish_recovery(&space);
        match audited {
            Ok(Some(audited)) => {
                step.verified_bytes += 2 * BLOCK_BYTES;
                step.problems.extend(audited.flaw.map(|flaw| flaw.problem()));
                return Cursor::Table(number, audited.next);
            }
            Ok(None) => {}
            Err(error) => step.problems.push(problem(error)),
        }
        if number == 0 {
            return Cursor::Table(1, (0, 0));
        } else if space.has_given_up() {
            let name = self.disk.device.name();
            step.problems.push(problem(format!(
                "{name}: a page of a space table was lost, and its blocks cannot be reused; {REMEDY}"
            )));
        }
        Cursor::Tree(None, Key::MIN)
    }
}
