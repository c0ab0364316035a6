//! A formatted pool in memory that checks itself when a test ends.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use loris_interface::conformance::MemoryFiles;
use loris_interface::{Clock, FileId, FileNumber, Files, ManualClock, Timestamp};
use loris_naming::{Attributes, Caller, Inode, Naming, NamingOptions, Result};
pub(crate) use rustix::io::Errno;

pub(crate) const ROOT: Inode = Inode::ROOT;
/// No test makes more files in one volume.
const NUMBER_MAX: u64 = 20_000;

pub(crate) struct Fixture {
    pub(crate) files: Arc<MemoryFiles>,
    clock: Arc<ManualClock>,
    naming: Naming,
    /// Cleared by a test that plants damage.
    pub(crate) sound: bool,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        Self::with_capacity(1 << 40)
    }

    pub(crate) fn with_capacity(bytes: u64) -> Self {
        let (files, clock) = (Arc::new(MemoryFiles::with_capacity(bytes)), Arc::new(ManualClock::default()));
        let naming = Naming::format(files.clone(), clock.clone(), &Caller::ROOT).unwrap();
        Self { files, clock, naming, sound: true }
    }

    /// What opens after a power cut now.
    pub(crate) fn crashed(&self, options: NamingOptions) -> Self {
        let files = Arc::new(self.files.crashed());
        let naming = Naming::open(files.clone(), self.clock.clone(), options).unwrap();
        Self { files, clock: self.clock.clone(), naming, sound: true }
    }

    pub(crate) fn reopened(&self, options: NamingOptions) -> Self {
        self.sync_all().unwrap();
        self.crashed(options)
    }

    /// Lets time pass, and returns the new time.
    pub(crate) fn wait(&self, seconds: u64) -> Timestamp {
        self.clock.sleep(Duration::from_secs(seconds));
        self.clock.wall()
    }

    pub(crate) fn file(&self, parent: Inode, name: &str, contents: &[u8]) -> Inode {
        let inode = self.create(parent, name.as_bytes(), 0o644, &Caller::ROOT).unwrap().inode;
        self.write(inode, 0, contents).unwrap();
        inode
    }

    pub(crate) fn directory(&self, parent: Inode, name: &str) -> Inode {
        self.mkdir(parent, name.as_bytes(), 0o755, &Caller::ROOT).unwrap().inode
    }

    pub(crate) fn stat(&self, inode: Inode) -> Attributes {
        self.attributes(inode).unwrap()
    }

    pub(crate) fn contents(&self, inode: Inode) -> Vec<u8> {
        let mut buffer = vec![0xee; self.stat(inode).size as usize + 1];
        let count = self.read(inode, 0, &mut buffer).unwrap();
        buffer.truncate(count);
        buffer
    }

    pub(crate) fn names(&self, directory: Inode) -> Vec<String> {
        let entries = self.read_directory(directory, 0, usize::MAX).unwrap();
        let mut names: Vec<_> = entries.iter().map(|entry| entry.name.escape_ascii().to_string()).collect();
        names.sort();
        names
    }

    pub(crate) fn exists(&self, inode: Inode) -> bool {
        self.files.stat(inode.file()).is_ok()
    }

    pub(crate) fn problems(&self) -> Vec<String> {
        let list = |volume, start: FileNumber| {
            let files = (start.0..NUMBER_MAX).map(|number| FileId::new(volume, FileNumber(number)));
            Ok(files.filter(|&file| self.exists(file.into())).take(100).collect())
        };
        let mut problems = Vec::new();
        self.check(&list, &mut |problem| problems.push(problem.message));
        problems
    }
}

impl Deref for Fixture {
    type Target = Naming;

    fn deref(&self) -> &Naming {
        &self.naming
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        if self.sound && !std::thread::panicking() {
            assert_eq!(self.problems(), [""; 0]);
        }
    }
}

#[track_caller]
pub(crate) fn refused<T: std::fmt::Debug>(result: Result<T>, errno: Errno) {
    assert_eq!(Errno::from_raw_os_error(result.unwrap_err().errno()), errno);
}

/// Bytes that differ from block to block, and are never zero.
pub(crate) fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8 + 1).collect()
}

/// A value of a type that cannot be written as a literal outside its crate.
pub(crate) fn with<T: Default>(change: impl FnOnce(&mut T)) -> T {
    let mut value = T::default();
    change(&mut value);
    value
}
