//! The bytes of a record. The store adds the checksums and the chain.

use std::ops::Range;

use loris_interface::{
    ATTRIBUTE_KEY_BYTES_MAX, ATTRIBUTE_VALUE_BYTES_MAX, Error, FILE_BYTES_MAX, FileId, FileNumber, FileType,
    LOG_RECORD_BYTES_MAX, Result, VolumeId,
};

use crate::blocks::length;

const VERSION: u8 = 1;

const DELETE: u8 = 1;
const CREATE_DATA: u8 = 2;
const CREATE_METADATA: u8 = 3;
const SET_ATTRIBUTE: u8 = 4;
const REMOVE_ATTRIBUTE: u8 = 5;
const TRUNCATE: u8 = 6;
const RESIZE: u8 = 7;
const PUNCH: u8 = 8;
const PREALLOCATE: u8 = 9;
const WRITE: u8 = 10;

/// One thing to do to one file.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Entry<'a> {
    Delete,
    Create(FileType),
    Attribute(&'a [u8], Option<&'a [u8]>),
    /// Drops all from this offset on.
    Truncate(u64),
    /// Sets the size, and leaves what is preallocated beyond it.
    Resize(u64),
    Punch(Range<u64>),
    Preallocate(Range<u64>),
    Write(u64, &'a [u8]),
}

/// A record being built. After a push has failed, it is of no use.
pub(crate) struct Record(Vec<u8>);

impl Record {
    pub(crate) fn new() -> Self {
        let mut bytes = Vec::with_capacity(8192);
        bytes.push(VERSION);
        Self(bytes)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.len() == 1
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Fails if the record would be too long.
    pub(crate) fn push(&mut self, file: FileId, entry: &Entry) -> Option<()> {
        match entry {
            Entry::Delete => self.head(DELETE, file, &[]),
            Entry::Create(FileType::Data) => self.head(CREATE_DATA, file, &[]),
            Entry::Create(FileType::Metadata) => self.head(CREATE_METADATA, file, &[]),
            Entry::Attribute(key, value) => {
                self.head(if value.is_some() { SET_ATTRIBUTE } else { REMOVE_ATTRIBUTE }, file, &[])?;
                [*key].into_iter().chain(*value).try_for_each(|bytes| {
                    self.put(&(bytes.len() as u32).to_le_bytes())?;
                    self.put(bytes)
                })
            }
            Entry::Truncate(size) => self.head(TRUNCATE, file, &[*size]),
            Entry::Resize(size) => self.head(RESIZE, file, &[*size]),
            Entry::Punch(range) => self.head(PUNCH, file, &[range.start, range.end]),
            Entry::Preallocate(range) => self.head(PREALLOCATE, file, &[range.start, range.end]),
            Entry::Write(offset, data) => {
                self.push_write(file, &(*offset..offset + data.len() as u64), [*data].into_iter())
            }
        }
    }

    /// A write whose data comes in parts. Also fails if they do not fill `range`.
    pub(crate) fn push_write<'a>(
        &mut self,
        file: FileId,
        range: &Range<u64>,
        mut parts: impl Iterator<Item = &'a [u8]>,
    ) -> Option<()> {
        self.head(WRITE, file, &[range.start, range.end])?;
        let start = self.0.len();
        parts.try_for_each(|part| self.put(part))?;
        ((self.0.len() - start) as u64 == length(range)).then_some(())
    }

    fn head(&mut self, kind: u8, file: FileId, offsets: &[u64]) -> Option<()> {
        self.put(&[kind])?;
        self.put(&file.volume.0.to_le_bytes())?;
        [file.number.0].iter().chain(offsets).try_for_each(|word| self.put(&word.to_le_bytes()))
    }

    fn put(&mut self, bytes: &[u8]) -> Option<()> {
        (self.0.len() + bytes.len() <= LOG_RECORD_BYTES_MAX).then(|| self.0.extend_from_slice(bytes))
    }
}

/// Reads a whole record, so that a malformed one is refused before any of it is applied.
pub(crate) fn decode(record: &[u8]) -> Result<Vec<(FileId, Entry<'_>)>> {
    let malformed = Error::Malformed { what: "an intent log record" };
    let mut reader = match record {
        [VERSION, rest @ ..] if record.len() <= LOG_RECORD_BYTES_MAX => Reader(rest),
        [version, ..] if *version > VERSION => {
            return Err(Error::Invalid(
                "a newer Loris wrote the intent log: mount and unmount with that version",
            ));
        }
        _ => return Err(malformed),
    };
    let mut entries = Vec::new();
    while !reader.0.is_empty() {
        entries.push(reader.entry().ok_or_else(|| malformed.clone())?);
    }
    Ok(entries)
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn entry(&mut self) -> Option<(FileId, Entry<'a>)> {
        let [kind] = self.array()?;
        let (volume, number) = (u32::from_le_bytes(self.array()?), u64::from_le_bytes(self.array()?));
        let file = FileId::new(VolumeId(volume), FileNumber(number));
        let possible = (VolumeId::FIRST..=VolumeId::MAX).contains(&file.volume)
            && (FileNumber::FIRST..=FileNumber::MAX).contains(&file.number);
        let entry = match kind {
            DELETE => Entry::Delete,
            CREATE_DATA => Entry::Create(FileType::Data),
            CREATE_METADATA => Entry::Create(FileType::Metadata),
            SET_ATTRIBUTE => Entry::Attribute(self.key()?, Some(self.counted(ATTRIBUTE_VALUE_BYTES_MAX)?)),
            REMOVE_ATTRIBUTE => Entry::Attribute(self.key()?, None),
            TRUNCATE => Entry::Truncate(self.offset()?),
            RESIZE => Entry::Resize(self.offset()?),
            PUNCH => Entry::Punch(self.range()?),
            PREALLOCATE => Entry::Preallocate(self.range()?),
            WRITE => {
                let range = self.range()?;
                Entry::Write(range.start, self.0.split_off(..usize::try_from(length(&range)).ok()?)?)
            }
            _ => return None,
        };
        possible.then_some((file, entry))
    }

    fn array<const BYTES: usize>(&mut self) -> Option<[u8; BYTES]> {
        self.0.split_off(..BYTES)?.try_into().ok()
    }

    fn offset(&mut self) -> Option<u64> {
        Some(u64::from_le_bytes(self.array()?)).filter(|offset| *offset <= FILE_BYTES_MAX)
    }

    fn range(&mut self) -> Option<Range<u64>> {
        Some(self.offset()?..self.offset()?).filter(|range| !range.is_empty())
    }

    fn counted(&mut self, bytes_max: usize) -> Option<&'a [u8]> {
        let count = u32::from_le_bytes(self.array()?) as usize;
        self.0.split_off(..count).filter(|_| count <= bytes_max)
    }

    fn key(&mut self) -> Option<&'a [u8]> {
        self.counted(ATTRIBUTE_KEY_BYTES_MAX).filter(|key| !key.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use loris_interface::conformance::Random;

    use super::*;

    const FILE: FileId = FileId::new(VolumeId(1), FileNumber(2));

    fn encode(entries: &[Entry]) -> Vec<u8> {
        let mut record = Record::new();
        entries.iter().for_each(|entry| record.push(FILE, entry).unwrap());
        record.0
    }

    fn one_of_each() -> Vec<Entry<'static>> {
        vec![
            Entry::Create(FileType::Metadata),
            Entry::Delete,
            Entry::Create(FileType::Data),
            Entry::Attribute(b"key", Some(b"")),
            Entry::Attribute(b"key", None),
            Entry::Truncate(0),
            Entry::Resize(FILE_BYTES_MAX),
            Entry::Punch(1..2),
            Entry::Preallocate(0..4096),
            Entry::Write(7, b"data"),
        ]
    }

    #[test]
    fn every_entry_comes_back() {
        let bytes = encode(&one_of_each());
        let expected: Vec<_> = one_of_each().into_iter().map(|entry| (FILE, entry)).collect();
        assert_eq!(decode(&bytes).unwrap(), expected);
    }

    #[test]
    fn the_bytes_are_those_of_version_1() {
        let head = |kind: u8| [kind, 1, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0];
        let word = |value: u8| [value, 0, 0, 0, 0, 0, 0, 0];
        let expected =
            [&[1][..], &head(4), b"\x01\0\0\0k\x02\0\0\0vv", &head(10), &word(7), &word(9), b"hi"].concat();
        assert_eq!(encode(&[Entry::Attribute(b"k", Some(b"vv")), Entry::Write(7, b"hi")]), expected);
        let kinds: Vec<u8> = one_of_each().into_iter().map(|entry| encode(&[entry])[1]).collect();
        assert_eq!(kinds, [3, 1, 2, 4, 5, 6, 7, 8, 9, 10]);
    }

    #[test]
    fn what_breaks_a_limit_is_refused() {
        let long = [0; ATTRIBUTE_VALUE_BYTES_MAX + 1];
        for entry in [
            Entry::Attribute(b"", None),
            Entry::Attribute(&long[..=ATTRIBUTE_KEY_BYTES_MAX], None),
            Entry::Attribute(b"key", Some(&long)),
            Entry::Resize(FILE_BYTES_MAX + 1),
            Entry::Punch(5..5),
            Entry::Write(FILE_BYTES_MAX, b"x"),
        ] {
            assert!(matches!(decode(&encode(&[entry])), Err(Error::Malformed { .. })));
        }
        assert!(decode(&[2]).unwrap_err().to_string().contains("newer"));
        assert_eq!(Record::new().push(FILE, &Entry::Write(0, &vec![0; LOG_RECORD_BYTES_MAX])), None);
    }

    #[test]
    fn mangled_records_are_refused_or_replayed_without_a_panic() {
        let (sound, mut random) = (encode(&one_of_each()), Random::new(1));
        let mut refused = 0;
        for _ in 0..20_000 {
            let mut bytes = sound.clone();
            for _ in 0..=random.below(3) {
                bytes[random.below(sound.len() as u64) as usize] = random.below(256) as u8;
            }
            bytes.truncate(random.below(4 * sound.len() as u64) as usize);
            refused += u32::from(decode(&bytes).is_err());
            crate::fuzzing::record(&bytes);
        }
        assert!((1000..19_000).contains(&refused), "{refused} were refused, so one side went untested");
    }
}
