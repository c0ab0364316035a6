//! Any mounted file system as a target, through the kernel.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, fadvise, syncfs};
use tempfile::TempDir;

use super::{Counters, Target, pattern, pieces};
use crate::workload::{FileKey, FileSet, Operation, Request};
use crate::{Error, Result};

/// Works in a new directory of its own, which goes when it is dropped.
pub(crate) struct DirectoryTarget {
    top: TempDir,
    sets: Vec<FileSet>,
}

fn at(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| Error::File { path: path.to_owned(), reason: error.to_string() }
}

fn write(file: &File, offset: u64, bytes: u64) -> io::Result<()> {
    pieces(offset, bytes).try_for_each(|(offset, length)| file.write_all_at(pattern(length), offset))
}

fn drop_cache_below(directory: &Path) -> io::Result<()> {
    fs::read_dir(directory)?.try_for_each(|entry| {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            return drop_cache_below(&entry.path());
        }
        Ok(fadvise(File::open(entry.path())?, 0, None, Advice::DontNeed)?)
    })
}

impl DirectoryTarget {
    pub(crate) fn new(parent: &Path, sets: &[FileSet]) -> Result<Self> {
        let top = TempDir::with_prefix_in("loris-compare-", parent).map_err(at(parent))?;
        for (number, set) in sets.iter().enumerate() {
            let path = top.path().join(format!("s{number}"));
            fs::create_dir(&path).map_err(at(&path))?;
            (0..set.directories)
                .try_for_each(|index| fs::create_dir(path.join(format!("d{index}"))))
                .map_err(at(&path))?;
        }
        Ok(Self { top, sets: sets.to_vec() })
    }

    fn path(&self, FileKey { set, index }: FileKey) -> PathBuf {
        self.top.path().join(match self.sets.get(set).and_then(|set| index.checked_rem(set.directories)) {
            Some(directory) => format!("s{set}/d{directory}/f{index}"),
            None => format!("s{set}/f{index}"),
        })
    }
}

impl Target for DirectoryTarget {
    fn apply(&self, request: &Request, buffer: &mut [u8]) -> Result<()> {
        let path = self.path(request.file);
        let writable = || OpenOptions::new().write(true).open(&path);
        let outcome = match request.operation {
            Operation::Create { bytes } => File::create_new(&path).and_then(|file| write(&file, 0, bytes)),
            Operation::Read { offset, bytes } => File::open(&path).and_then(|file| {
                pieces(offset, bytes)
                    .try_for_each(|(offset, length)| file.read_at(&mut buffer[..length], offset).map(drop))
            }),
            Operation::Write { offset, bytes, sync } => writable().and_then(|file| {
                write(&file, offset, bytes)?;
                if sync { file.sync_all() } else { Ok(()) }
            }),
            Operation::Truncate { size } => writable().and_then(|file| file.set_len(size)),
            Operation::Sync => writable().and_then(|file| file.sync_all()),
            Operation::Stat => fs::metadata(&path).map(drop),
            Operation::Delete => fs::remove_file(&path),
        };
        outcome.map_err(at(&path))
    }

    fn sync(&self) -> Result<()> {
        let top = self.top.path();
        // The kernel does not pass syncfs on to a FUSE daemon, but it does pass the fsync.
        File::open(top)
            .and_then(|top| syncfs(&top).map_err(io::Error::from).and_then(|()| top.sync_all()))
            .map_err(at(top))
    }

    fn drop_cache(&self) -> Result<()> {
        drop_cache_below(self.top.path()).map_err(at(self.top.path()))
    }

    fn counters(&self) -> Counters {
        Counters::default()
    }
}
