//! Deleting the physical files that nothing names.

use loris_interface::{Error, FileId, FileNumber, Result};

use super::stored::files_in;
use super::{Repair, replicas};
use crate::base::Base;
use crate::index::record::{METADATA_SLOT, logical};
use crate::members::{Member, Replica};
use crate::metadata::{ReplicaFiles, SYSTEM_VOLUME, is_replica_volume, unless_absent};

impl Repair {
    /// Deletes the physical files that no placement names. It follows [`Self::commit`].
    pub fn delete_strays(&mut self) -> Result<()> {
        let Base { roster, checkpointer, volumes, .. } = &self.pool.base;
        let guard = checkpointer.exclude()?;
        for (member, module) in roster.members().online() {
            let mut count = 0u64;
            for stored in module.volumes()? {
                let volume = ReplicaFiles::named_by(FileId::new(stored, FileNumber(0))).volume;
                if volume != SYSTEM_VOLUME && volumes.get(volume).is_err() {
                    module.delete_volume(stored)?;
                    count += 1;
                    continue;
                }
                for (file, _) in files_in(module, stored) {
                    if self.is_named(member, file)? {
                        continue;
                    }
                    match unless_absent(module.delete(file)) {
                        Err(Error::NoSpace) => member.note_garbage(),
                        outcome => outcome?,
                    }
                    count += u64::from(!replicas::is_journal(ReplicaFiles::named_by(file)));
                }
            }
            if count > 0 && !member.has_garbage() {
                self.findings
                    .mended
                    .push(format!("{}: {count} copies that no file names are deleted", member.name));
            }
        }
        drop(guard);
        self.commit()
    }

    fn is_named(&self, member: &Member, stored: FileId) -> Result<bool> {
        let named = ReplicaFiles::named_by(stored);
        let (file, slot) = logical(named);
        let in_replica = match member.replica() {
            Replica::None => false,
            Replica::Filling => return Ok(true),
            Replica::Whole => is_replica_volume(stored.volume),
            Replica::Format1 { .. } => !is_replica_volume(stored.volume),
        };
        if file.volume == SYSTEM_VOLUME || file.number.0 == 0 {
            return Ok(in_replica && !replicas::is_journal(named));
        }
        let index = &self.pool.base.volumes.get(file.volume)?.index;
        let record = if file.number <= FileNumber::MAX { index.record(file.number)? } else { None };
        Ok(record.is_some_and(|record| match slot {
            METADATA_SLOT => in_replica,
            _ => record.copy(slot).is_some_and(|copy| copy.layout.members.contains(&member.id)),
        }))
    }
}
