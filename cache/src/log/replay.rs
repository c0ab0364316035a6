//! Applying the log to the store that was opened.
//!
//! Nothing is durable before the one checkpoint at the end, so after a crash in here the next
//! replay starts from the same state with the same log.

use std::ops::Range;

use loris_interface::{Error, FileId, NewFile, Result, Store};

use super::record::{Entry, decode};
use crate::blocks::{ceiling, floor, relative};

/// Returns the number of records.
pub(crate) fn replay(store: &dyn Store, salvage: bool) -> Result<u64> {
    let (mut records, mut applying) = (0, false);
    let outcome = store.log_replay(&mut |record| {
        applying = true;
        apply_record(store, record)?;
        (records, applying) = (records + 1, false);
        Ok(())
    });
    let salvaged = match outcome {
        Ok(()) => false,
        Err(error @ (Error::Damaged { .. } | Error::Io { .. })) if salvage && !applying => {
            tracing::error!(%error, records, "the rest of the intent log is lost");
            true
        }
        Err(error) => {
            // Half a record must never reach a checkpoint.
            store.halt(&format!("the intent log could not be replayed: {error}"));
            return Err(error);
        }
    };
    if records > 0 || salvaged {
        match store.cut().and_then(|()| store.commit()) {
            Ok(()) => tracing::info!(records, "replayed the intent log"),
            // What was replayed can still be read, and the log stays for the next mount.
            Err(Error::ReadOnly { .. }) if salvage => {}
            Err(error) => return Err(error),
        }
    }
    Ok(records)
}

/// Applies what can be applied of one record of the intent log, and returns the files for which
/// something could not. This is for a repair, which must make sense of the result before any checkpoint.
pub fn salvage_record(store: &dyn Store, record: &[u8]) -> Result<Vec<FileId>> {
    let mut failed = Vec::new();
    for (file, entry) in decode(record)? {
        let deletes = matches!(entry, Entry::Delete);
        match apply(store, file, entry) {
            Ok(()) => {}
            Err(Error::NoFile(_)) if deletes => {}
            // Neither is the fault of the file, and a mount might yet keep the change.
            Err(error @ (Error::ReadOnly { .. } | Error::NoSpace)) => return Err(error),
            Err(_) => failed.push(file),
        }
    }
    failed.dedup();
    Ok(failed)
}

pub(crate) fn apply_record(store: &dyn Store, record: &[u8]) -> Result<()> {
    decode(record)?.into_iter().try_for_each(|(file, entry)| apply(store, file, entry))
}

fn apply(store: &dyn Store, file: FileId, entry: Entry) -> Result<()> {
    match entry {
        Entry::Delete => store.delete(file),
        Entry::Create(file_type) => store.create(file, &NewFile::new(file_type)),
        Entry::Attribute(key, value) => store.set_attribute(file, key, value),
        Entry::Resize(size) if store.stat(file)?.size == size => Ok(()),
        Entry::Truncate(size) | Entry::Resize(size) => match store.truncate(file, size) {
            Err(error) if is_unreadable(store, file, floor(size), &error) => {
                store.truncate(file, ceiling(size))
            }
            outcome => outcome,
        },
        Entry::Punch(range) => by_parts(store, file, range, |part| store.punch(file, part)),
        Entry::Preallocate(range) => match store.preallocate(file, range) {
            // A promise of room is not worth a pool that cannot be mounted.
            Err(error @ (Error::NoSpace | Error::Quota(_))) => {
                tracing::warn!(%file, %error, "a preallocation in the intent log no longer fits");
                Ok(())
            }
            outcome => outcome,
        },
        Entry::Write(offset, data) => by_parts(store, file, offset..offset + data.len() as u64, |part| {
            store.write(file, part.start, &data[relative(&part, offset)])
        }),
    }
}

/// Changes `range`. If that fails, changes its whole blocks and each partial one apart, so that
/// damage under a partial one costs that block, which stays an error, and not the mount.
fn by_parts(
    store: &dyn Store,
    file: FileId,
    range: Range<u64>,
    change: impl Fn(Range<u64>) -> Result<()>,
) -> Result<()> {
    match change(range.clone()) {
        Err(Error::Damaged { .. } | Error::Lost { .. }) => {}
        outcome => return outcome,
    }
    let first_end = ceiling(range.start).min(range.end);
    let last_start = floor(range.end).max(first_end);
    if first_end < last_start {
        change(first_end..last_start)?;
    }
    for part in [range.start..first_end, last_start..range.end].into_iter().filter(|part| !part.is_empty()) {
        match change(part.clone()) {
            Err(error) if is_unreadable(store, file, floor(part.start), &error) => {}
            outcome => outcome?,
        }
    }
    Ok(())
}

/// Whether `error` is explained by the block at `offset` having no good copy.
fn is_unreadable(store: &dyn Store, file: FileId, offset: u64, error: &Error) -> bool {
    let is_loss = |error: &Error| matches!(error, Error::Damaged { .. } | Error::Lost { .. });
    let unreadable = is_loss(error) && store.read(file, offset, &mut [0]).is_err_and(|error| is_loss(&error));
    if unreadable {
        tracing::error!(%file, offset, %error, "a logged change to part of a block is lost with the block");
    }
    unreadable
}
