//! Which files were cloned from which, so that whoever moves one can find the others.
//!
//! A cloned file names its *origins*: the files that first had its blocks. Under file number 0, the
//! same index lists its clones by origin. Both are hints only, since later writes do not update them.

use std::ops::{ControlFlow, Range};

use loris_btree::{get, scan_within};
use loris_interface::{Error, FileId, FileNumber, Result, VolumeId};

use super::{Index, Key, MALFORMED, Part, decode, encode, key};
use crate::checkpoint::Changing;

/// Not a file. It holds the list of a volume's clones.
pub(crate) const CLONES_NUMBER: FileNumber = FileNumber(0);
/// Further origins of one file are not recorded.
const ORIGINS_MAX: usize = 256;
/// How many clones of one origin are looked at.
const CLONES_MAX: usize = 4096;

/// Some blocks of a file that came from another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    /// The other, by its number and its volume's family.
    pub(crate) file: FileId,
    /// What to add to the number of a block to get that in the other.
    pub(crate) shift: i64,
    /// Covers the blocks that came from there.
    pub(crate) blocks: Range<u64>,
}

/// Tells of most files that a volume has no clone of them, without a look at its index.
#[derive(Clone, Copy)]
pub(crate) struct OriginFilter([u64; 16]);

impl OriginFilter {
    /// With more clones than this, it lets every file through.
    const CLONES_MAX: usize = 1024;

    fn place(number: FileNumber) -> (usize, u64) {
        ((number.0 / 64 % 16) as usize, 1 << (number.0 % 64))
    }

    pub(crate) fn may_have(&self, origin: FileId) -> bool {
        let (word, bit) = Self::place(origin.number);
        self.0[word] & bit != 0
    }
}

fn file_bytes(file: FileId) -> Vec<u8> {
    [&file.volume.0.to_be_bytes()[..], &file.number.0.to_be_bytes()].concat()
}

impl Origin {
    /// Its keys under the clone `number`, and in the list of clones.
    fn keys(&self, number: FileNumber) -> [Key; 2] {
        let (file, shift) = (file_bytes(self.file), self.shift.to_be_bytes());
        [
            key(number, Part::Origin, &[&file[..], &shift].concat()),
            key(CLONES_NUMBER, Part::Origin, &[&file[..], &number.0.to_be_bytes(), &shift].concat()),
        ]
    }
}

/// Splits the shift off the end of a key.
fn split_shift(rest: &[u8]) -> Result<(&[u8], i64)> {
    let (rest, shift) = rest.split_last_chunk().ok_or(MALFORMED)?;
    let shift = i64::from_be_bytes(*shift);
    if shift.unsigned_abs() < 1 << 60 { Ok((rest, shift)) } else { Err(MALFORMED) }
}

fn number_from(bytes: &[u8]) -> Result<FileNumber> {
    bytes.try_into().map(u64::from_be_bytes).map(FileNumber).map_err(|_| MALFORMED)
}

/// A hint is not worth failing for. An edit that cannot read a page has changed nothing.
fn unless_unreadable(result: Result<()>) -> Result<()> {
    match result {
        Err(Error::Damaged { .. } | Error::Lost { .. } | Error::Io { .. }) => Ok(()),
        other => other,
    }
}

impl Index {
    /// Up to `limit` entries that start with `prefix`, each made by `read` from the rest of its key and its value.
    pub(super) fn entries<T>(
        &self,
        prefix: &[u8],
        limit: usize,
        read: impl Fn(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.reader().run(|view| {
            let mut found = Vec::new();
            scan_within(view, prefix, prefix, |key, value| {
                let Some(rest) = key.strip_prefix(prefix).filter(|_| found.len() < limit) else {
                    return Ok(ControlFlow::Break(()));
                };
                found.push(read(rest, value)?);
                Ok(ControlFlow::Continue(()))
            })?;
            Ok(found)
        })
    }

    pub(crate) fn origins(&self, number: FileNumber) -> Result<Vec<Origin>> {
        self.entries(&key(number, Part::Origin, &[]), ORIGINS_MAX, |rest, value| {
            let (file, shift) = split_shift(rest)?;
            let (family, number) = file.split_first_chunk().ok_or(MALFORMED)?;
            let file = FileId::new(VolumeId(u32::from_be_bytes(*family)), number_from(number)?);
            Ok(Origin { file, shift, blocks: decode(value)? })
        })
    }

    /// The files of this volume that have `origin`, each with that as it names it.
    pub(crate) fn clones_of(&self, origin: FileId) -> Result<Vec<(FileNumber, Origin)>> {
        self.entries(&key(CLONES_NUMBER, Part::Origin, &file_bytes(origin)), CLONES_MAX, |rest, value| {
            let (number, shift) = split_shift(rest)?;
            Ok((number_from(number)?, Origin { file: origin, shift, blocks: decode(value)? }))
        })
    }

    /// Holds until a clone is added.
    pub(crate) fn origin_filter(&self) -> OriginFilter {
        let origins =
            self.entries(&key(CLONES_NUMBER, Part::Origin, &[]), OriginFilter::CLONES_MAX, |rest, _| {
                number_from(rest.get(4..12).ok_or(MALFORMED)?)
            });
        let Some(origins) = origins.ok().filter(|origins| origins.len() < OriginFilter::CLONES_MAX) else {
            return OriginFilter([u64::MAX; 16]);
        };
        let mut filter = OriginFilter([0; 16]);
        origins.into_iter().map(OriginFilter::place).for_each(|(word, bit)| filter.0[word] |= bit);
        filter
    }

    pub(crate) fn add_origin(&self, guard: &Changing<'_>, number: FileNumber, origin: &Origin) -> Result<()> {
        unless_unreadable(self.try_add_origin(guard, number, origin))
    }

    fn try_add_origin(&self, guard: &Changing<'_>, number: FileNumber, origin: &Origin) -> Result<()> {
        let keys = origin.keys(number);
        let blocks = match self.reader().run(|view| get(view, &keys[0]))? {
            Some(known) => {
                let known: Range<u64> = decode(&known)?;
                known.start.min(origin.blocks.start)..known.end.max(origin.blocks.end)
            }
            None if self.origins(number)?.len() >= ORIGINS_MAX => return Ok(()),
            None => origin.blocks.clone(),
        };
        let (value, mut writer) = (encode(&blocks)?, self.writer(guard));
        keys.iter().try_for_each(|key| writer.insert(key, &value))
    }

    pub(crate) fn forget_origins(&self, guard: &Changing<'_>, number: FileNumber) -> Result<()> {
        unless_unreadable(self.origins(number).and_then(|origins| {
            let mut keys = origins.into_iter().flat_map(|origin| origin.keys(number));
            keys.try_for_each(|key| unless_unreadable(self.writer(guard).remove(&key).map(drop)))
        }))
    }
}
