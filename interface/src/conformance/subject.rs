//! The implementation under test, with shorthands for scenarios.

use std::ops::{Deref, Range};
use std::sync::Arc;

use super::Random;
use crate::{BLOCK_BYTES, FILE_BYTES_MAX, FileId, FileNumber, FileType, Files, NewFile, VolumeId};

pub(super) const BLOCK: u64 = BLOCK_BYTES;

pub(super) struct Subject {
    pub(super) files: Arc<dyn Files>,
    pub(super) file_type: FileType,
}

impl Deref for Subject {
    type Target = dyn Files;

    fn deref(&self) -> &Self::Target {
        &*self.files
    }
}

pub(super) fn id(volume: u32, number: u64) -> FileId {
    FileId::new(VolumeId(volume), FileNumber(number))
}

pub(super) fn pattern(seed: u64, bytes: u64) -> Vec<u8> {
    Random::new(seed).bytes(bytes as usize)
}

/// Every run of data in `file`.
pub(super) fn runs(files: &dyn Files, file: FileId) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    let mut from = 0;
    while let Some(run) = files.next_data(file, from..FILE_BYTES_MAX).unwrap() {
        assert!(run.start >= from && run.end > run.start, "asked for data from {from}, got {run:?}");
        from = run.end;
        runs.push(run);
    }
    runs
}

/// Asserts that `file` holds `expected` and no more.
#[track_caller]
pub(super) fn expect(files: &dyn Files, file: FileId, expected: &[u8]) {
    assert_eq!(files.stat(file).unwrap().size, expected.len() as u64, "the size of {file}");
    let mut found = vec![0xee; expected.len() + 10];
    assert_eq!(files.read(file, 0, &mut found).unwrap(), expected.len(), "the count read from {file}");
    if found[..expected.len()] != *expected {
        let offset = found.iter().zip(expected).position(|(found, expected)| found != expected);
        panic!("{file} differs from byte {offset:?} on");
    }
}

impl Subject {
    pub(super) fn new_file(&self) -> NewFile {
        NewFile::new(self.file_type)
    }

    /// Makes file `number` of the first volume.
    pub(super) fn file(&self, number: u64, contents: &[u8]) -> FileId {
        let file = id(1, number);
        self.create(file, &self.new_file()).unwrap();
        self.write(file, 0, contents).unwrap();
        file
    }

    #[track_caller]
    pub(super) fn expect(&self, file: FileId, expected: &[u8]) {
        expect(&**self, file, expected);
    }

    /// The runs of data, as start and end.
    pub(super) fn runs(&self, file: FileId) -> Vec<(u64, u64)> {
        runs(&**self, file).into_iter().map(|run| (run.start, run.end)).collect()
    }
}
