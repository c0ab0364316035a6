//! When a read is recorded.

use loris_interface::{Intent, Timestamp};

use crate::record::Record;
use crate::{Atime, Inode, Kind, Naming};

/// Under `relatime`, how often a file that does not change has a read recorded.
pub(crate) const DAY_S: u64 = 24 * 60 * 60;

impl Naming {
    /// Updates the access time if it is due. A read neither fails for it nor waits for a writer.
    pub(crate) fn note_access(&self, inode: Inode, seen: &Record) {
        let (now, changed) = (self.clock.wall(), seen.mtime.max(seen.ctime));
        if seen.atime == now || self.seconds_until_due(inode, seen.kind, seen.atime, changed) != Some(0) {
            return;
        }
        let Some(_lock) = self.locks.try_exclusive(inode) else { return };
        let update = || {
            let record = Record { atime: now, ..self.record(inode)? };
            self.begin(Intent::Update(inode.file()))?.store(inode, &record)
        };
        if let Err(error) = update() {
            tracing::debug!(%inode, %error, "the access time stays");
        }
    }

    /// How long it is until a read of the file would be recorded, or `None` if none ever is.
    #[cfg(feature = "fuse")]
    pub(crate) fn seconds_until_access_is_due(&self, file: &crate::Attributes) -> Option<u64> {
        self.seconds_until_due(file.inode, file.kind, file.atime, file.mtime.max(file.ctime))
    }

    fn seconds_until_due(
        &self,
        inode: Inode,
        kind: Kind,
        read: Timestamp,
        changed: Timestamp,
    ) -> Option<u64> {
        let seconds = match self.options.atime {
            Atime::Never => return None,
            _ if kind == Kind::Directory && self.options.skip_directory_atime => return None,
            Atime::Relative if read > changed => {
                let age_s = self.clock.wall().seconds.saturating_sub(read.seconds);
                DAY_S.saturating_sub(age_s.try_into().unwrap_or(0))
            }
            Atime::Relative | Atime::Always => 0,
        };
        (seconds > 0 || self.check_writable(inode).is_ok()).then_some(seconds)
    }
}
