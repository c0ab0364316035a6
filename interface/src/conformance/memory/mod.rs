//! The reference: files in RAM, written to be plainly right rather than fast.

mod file;
mod files;
mod store;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use self::file::File;
use crate::{BLOCK_BYTES, Error, FileId, FileNumber, Result, VolumeId};

/// [`crate::Files`], [`crate::Store`] and [`crate::Transactions`] in RAM, with an empty first volume.
///
/// It panics when its caller breaks a rule of `Store` or `Transactions`. Only file contents take
/// space, and shared blocks count once for each file.
pub struct MemoryFiles {
    state: Mutex<State>,
    hook: Mutex<Option<Hook>>,
}

type Hook = (&'static str, Box<dyn FnOnce() + Send>);

/// Which calls of a [`MemoryFiles`] fail.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Faults {
    /// Every `write`.
    pub writes: bool,
    /// Every `log_append`.
    pub log_appends: bool,
    /// Every `commit`.
    pub commits: bool,
    /// `log_covers` says no.
    pub log_covers_nothing: bool,
}

/// What a [`MemoryFiles`] has been asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each counts the calls, or their bytes, that it is named after")]
pub struct Traffic {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
    pub log_appends: u64,
    pub logged_bytes: u64,
    pub commits: u64,
}

#[derive(Clone, Default)]
struct Volume {
    files: BTreeMap<FileNumber, Arc<File>>,
    last_number: u64,
    used_bytes: u64,
    frozen: bool,
}

/// What a checkpoint holds.
#[derive(Clone, Default)]
struct Image {
    volumes: BTreeMap<VolumeId, Volume>,
    last_volume: u32,
}

#[derive(Default)]
struct State {
    live: Image,
    cut: Option<Image>,
    committed: Image,
    log: Vec<Vec<u8>>,
    changed: bool,
    halted: Option<Arc<str>>,
    capacity_bytes: u64,
    reserved_bytes: u64,
    transactions: Vec<std::thread::ThreadId>,
    faults: Faults,
    traffic: Traffic,
}

impl Default for MemoryFiles {
    fn default() -> Self {
        Self::new()
    }
}

impl MemoryFiles {
    /// With a tebibyte of room.
    pub fn new() -> Self {
        Self::with_capacity(1 << 40)
    }

    /// With room for `capacity_bytes` of contents.
    pub fn with_capacity(capacity_bytes: u64) -> Self {
        let image = Image { volumes: [(VolumeId::FIRST, Volume::default())].into(), last_volume: 1 };
        Self::recovered(image, Vec::new(), capacity_bytes)
    }

    fn recovered(committed: Image, log: Vec<Vec<u8>>, capacity_bytes: u64) -> Self {
        let state = State { live: committed.clone(), committed, log, capacity_bytes, ..State::default() };
        Self { state: Mutex::new(state), hook: Mutex::new(None) }
    }

    /// What a power cut now would leave: the last commit, and the log since. `self` runs on.
    pub fn crashed(&self) -> Self {
        let state = self.state.lock();
        Self::recovered(state.committed.clone(), state.log.clone(), state.capacity_bytes)
    }

    /// Makes the block at `offset` unreadable until it is overwritten whole.
    pub fn damage(&self, file: FileId, offset: u64) -> Result<()> {
        self.state.lock().change(file, |file| file.damage(offset / BLOCK_BYTES))
    }

    /// Changes which calls fail.
    pub fn set_faults(&self, change: impl FnOnce(&mut Faults)) {
        change(&mut self.state.lock().faults);
    }

    /// Runs `action`, with no lock held, within the next `call`: after a `"read"` has its data, or before
    /// a `"write"`, `"next_data"`, `"log_append"` or `"commit"`. A test can so act in the middle of I/O.
    pub fn during_next(&self, call: &'static str, action: impl FnOnce() + Send + 'static) {
        *self.hook.lock() = Some((call, Box::new(action)));
    }

    fn reach(&self, call: &str) {
        let hook = self.hook.lock().take_if(|(awaited, _)| *awaited == call);
        if let Some((_, action)) = hook {
            action();
        }
    }

    /// The traffic since the last call.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.state.lock().traffic)
    }

    /// What is reserved and has not been given back.
    pub fn reserved_bytes(&self) -> u64 {
        self.state.lock().reserved_bytes
    }
}

impl State {
    fn volume(&self, volume: VolumeId) -> Result<&Volume> {
        self.live.volumes.get(&volume).ok_or(Error::NoVolume(volume))
    }

    fn file(&self, file: FileId) -> Result<&Arc<File>> {
        self.volume(file.volume)?.files.get(&file.number).ok_or(Error::NoFile(file))
    }

    fn check_running(&self) -> Result<()> {
        self.halted.clone().map_or(Ok(()), |reason| Err(Error::ReadOnly { reason }))
    }

    fn check_writable(&self, volume: VolumeId) -> Result<()> {
        self.check_running()?;
        if self.volume(volume)?.frozen { Err(Error::Snapshot(volume)) } else { Ok(()) }
    }

    fn free_bytes(&self) -> u64 {
        self.capacity_bytes.saturating_sub(self.live.volumes.values().map(|volume| volume.used_bytes).sum())
    }

    fn admit(&self, volume: VolumeId, bytes: u64) -> Result<()> {
        self.check_writable(volume)?;
        if bytes.saturating_add(self.reserved_bytes) > self.free_bytes() {
            Err(Error::NoSpace)
        } else {
            Ok(())
        }
    }

    fn volume_mut(&mut self, volume: VolumeId) -> Result<&mut Volume> {
        self.check_writable(volume)?;
        self.changed = true;
        self.live.volumes.get_mut(&volume).ok_or(Error::NoVolume(volume))
    }

    fn change(&mut self, id: FileId, change: impl FnOnce(&mut File)) -> Result<()> {
        let volume = self.volume_mut(id.volume)?;
        let file = Arc::make_mut(volume.files.get_mut(&id.number).ok_or(Error::NoFile(id))?);
        volume.used_bytes -= file.allocated_bytes();
        change(file);
        volume.used_bytes += file.allocated_bytes();
        Ok(())
    }

    fn add_volume(&mut self, id: VolumeId, volume: Volume) -> Result<()> {
        self.check_running()?;
        if self.live.volumes.contains_key(&id) {
            return Err(Error::VolumeExists(id));
        }
        self.live.volumes.insert(id, volume);
        self.live.last_volume = self.live.last_volume.max(id.0);
        self.changed = true;
        Ok(())
    }
}

fn injected(operation: &'static str) -> Error {
    let source = Arc::new(std::io::Error::other("an injected fault"));
    Error::Io { device: "memory".into(), operation, offset: 0, source }
}
