//! Where each volume appears.

use loris_interface::VolumeId;

use super::Mender;
use super::amendments::Note;
use crate::ledger::Ledger;
use crate::volumes::Attachment;
use crate::{Inode, Result, VolumeKind};

impl Mender<'_> {
    pub(super) fn read_attachments(&mut self) -> Result<()> {
        self.attachments.extend(Ledger::new(self.store, VolumeId::FIRST).volumes()?);
        let snapshots =
            self.attachments.iter().filter(|(_, attachment)| attachment.kind == VolumeKind::Snapshot);
        self.order.snapshots.extend(snapshots.map(|(volume, _)| volume));
        Ok(())
    }

    /// Makes the ledger list the pool's volumes, each over an empty directory of its own.
    pub(super) fn attach_volumes(&mut self) -> Result<()> {
        for (volume, attachment) in self.attachments.clone() {
            let exists = self.order.volumes.contains(&volume);
            if !exists || !self.can_cover(volume, attachment.covered)? {
                self.attachments.remove(&volume);
                let mut ledger = Ledger::new(self.store, VolumeId::FIRST);
                ledger.remove_volume(volume)?;
                self.store_tree(&ledger.tree)?;
            }
            if !exists {
                self.lost(attachment.covered, None, "nothing is left of the volume");
            }
        }
        for volume in self.order.volumes.clone() {
            if volume == VolumeId::FIRST || self.skips(volume) {
                continue;
            }
            let covered = match self.attachments.get(&volume) {
                Some(attachment) => attachment.covered,
                None => self.attach(volume)?,
            };
            if let Some(place) = self.hint(covered)? {
                self.store_hint(Inode::top(volume), &place)?;
            }
        }
        Ok(())
    }

    fn can_cover(&self, volume: VolumeId, covered: Inode) -> Result<bool> {
        let around = covered.volume();
        let is_taken =
            |(other, attachment): (&VolumeId, &Attachment)| *other != volume && attachment.covered == covered;
        if around >= volume
            || covered.file().number <= crate::ledger::NUMBER
            || !self.order.volumes.contains(&around)
        {
            return Ok(false);
        }
        let is_empty = self
            .record(covered)?
            .is_some_and(|found| found.is_directory() && found.entries == 0 && found.links > 0);
        Ok(is_empty && !self.attachments.iter().any(is_taken))
    }

    /// Attaches a volume where its top says that it was, or else in `lost+found`. Returns what it covers.
    fn attach(&mut self, volume: VolumeId) -> Result<Inode> {
        let (top, kind) = (Inode::top(volume), self.kind_of(volume));
        let place = self.hint(top)?;
        let link = place.as_ref().and_then(|place| self.find(place).ok().flatten());
        let (covered, moved) = match link {
            Some(link) if self.can_cover(volume, link.inode)? => (link.inode, false),
            _ => {
                let name = format!("volume-{volume}");
                (self.make_directory(self.lost_and_found(VolumeId::FIRST)?, name.as_bytes())?, true)
            }
        };
        let attachment = Attachment { covered, kind };
        self.attachments.insert(volume, attachment);
        let mut ledger = Ledger::new(self.store, VolumeId::FIRST);
        ledger.add_volume(volume, attachment)?;
        self.store_tree(&ledger.tree)?;
        let what = match kind {
            VolumeKind::Snapshot => "the snapshot is attached anew",
            _ => "the volume is attached anew, and takes changes",
        };
        self.notes.push(Note { inode: top, place, moved, what: what.into(), is_loss: false });
        Ok(covered)
    }
}
