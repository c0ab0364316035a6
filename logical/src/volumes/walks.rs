//! Going through the files on one device, a few at a time.

use std::sync::Arc;

use loris_interface::{FileId, FileNumber, FileType, VolumeId};

use super::{OpenFile, Volumes, is_scratch};
use crate::index::record::logical;
use crate::members::Member;
use crate::metadata::is_replica_volume;

/// What comes next on a device.
pub(crate) enum Found {
    /// The copy of a data file in this slot. The file may be gone.
    Copy(Arc<OpenFile>, u8),
    Other,
    End,
}

/// The id after `file`.
pub(crate) fn after(file: FileId) -> FileId {
    match file.number.0.checked_add(1) {
        Some(number) => FileId::new(file.volume, FileNumber(number)),
        None => FileId::new(VolumeId(file.volume.0.saturating_add(1)), FileNumber(0)),
    }
}

impl Volumes {
    /// The first physical file from `next` on that `member` has outside its replica. Moves `next` past it.
    pub(crate) fn next_on(&self, member: &Member, next: &mut FileId) -> Found {
        let first = member.online().and_then(|module| module.list(*next, 1).ok()?.pop());
        let Some((physical, file_type)) = first.filter(|(physical, _)| !is_replica_volume(physical.volume))
        else {
            return Found::End;
        };
        *next = after(physical);
        let (file, slot) = logical(physical);
        let file =
            (file_type == FileType::Data && !is_scratch(file.volume)).then(|| self.file(file).ok()).flatten();
        file.map_or(Found::Other, |file| Found::Copy(file, slot))
    }
}
