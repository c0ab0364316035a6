//! When a file loses setuid and setgid, as on a local file system since Linux 6.2.
//!
//! The kernel leaves this to the server and tells it only a part: it flags a `chown`, and a `write`
//! or `truncate` by a caller who may not keep the bits.

use super::process::Process;
use crate::record::{Record, SETGID};
use crate::{Changes, Inode, Kind, Naming, NamingError, Result, WriteOptions, acl};

const WRITABLE_BY_OTHERS: u16 = 0o022;

/// Whether the file has setgid, and `process` could not have given it that.
fn is_outside_group(record: &Record, process: Process) -> bool {
    record.mode & SETGID != 0 && !process.is_in_group(record.gid) && !process.may_keep_set_id()
}

/// Adds to the changes of a `SETATTR` the bits that the file loses with them.
pub(super) fn complete(naming: &Naming, inode: Inode, process: Process, asked: Changes) -> Result<Changes> {
    let is_empty = asked == Changes::default();
    if !is_empty && !asked.clear_privileges {
        return Ok(asked);
    }
    let record = naming.record(inode)?;
    let outside_group = is_outside_group(&record, process);
    let clearing = Changes { clear_privileges: true, outside_group, ..asked };
    if !is_empty {
        return Ok(clearing);
    }
    if record.without_set_id(outside_group) == record {
        return Ok(asked);
    }

    // A change of nothing is a `chown(-1, -1)`, or comes before the contents change if the file must
    // lose these bits or, whoever writes, its capabilities. Where the call cannot be seen, the guess
    // lets nobody change a set-id file that they could not write.
    let is_privileged = process.may_keep_set_id();
    let guess = !is_privileged && record.mode & WRITABLE_BY_OTHERS == 0;
    match record.kind != Kind::File || process.is_in_empty_chown().unwrap_or(guess) {
        true if !is_privileged && process.uid != record.uid => {
            Err(NamingError::NotPermitted("only its owner may take the set-id bits off a file"))
        }
        false if is_privileged => Ok(asked),
        _ => Ok(clearing),
    }
}

/// The options for a write that the kernel has flagged.
pub(super) fn for_unprivileged_write(
    naming: &Naming,
    inode: Inode,
    process: Process,
) -> Result<WriteOptions> {
    let record = naming.record(inode)?;
    let outside_group = is_outside_group(&record, process);
    // The kernel takes capabilities away by itself.
    let clear_privileges = record.without_set_id(outside_group) != record;
    Ok(WriteOptions { clear_privileges, outside_group, ..WriteOptions::default() })
}

/// The mode bits that a file loses with the extended attribute `name`: setgid, with an outsider's ACL.
pub(super) fn lost_to_xattr(naming: &Naming, inode: Inode, process: Process, name: &[u8]) -> Result<u16> {
    Ok(if name == acl::ACCESS && is_outside_group(&naming.record(inode)?, process) { SETGID } else { 0 })
}
