//! Making and opening the layer, and the reads that every operation starts with.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use loris_interface::{
    Clock, Error, FileNumber, FileType, Hint, Intent, NewFile, Space, Transactions, VolumeId,
};
use parking_lot::{Mutex, RwLock};

use crate::directory::{Directory, HashKey};
use crate::holds::Holds;
use crate::ledger::{self, Ledger};
use crate::locks::{Guard, Locks};
use crate::record::Record;
use crate::transaction::Transaction;
use crate::tree::Tree;
use crate::volumes::VolumeTable;
use crate::{Attributes, Caller, Inode, Kind, NamingError, Result};

/// When reading a file updates its access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Atime {
    /// `relatime`: if the file has changed since, or a day has passed.
    #[default]
    Relative,
    /// `noatime`.
    Never,
    /// `strictatime`.
    Always,
}

/// How the layer is opened.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct NamingOptions {
    /// When access times are updated.
    pub atime: Atime,
    /// `nodiratime`: never update those of directories.
    pub skip_directory_atime: bool,
    /// Refuse every change, and make none.
    pub read_only: bool,
}

/// A POSIX file system. All of it may be called from many threads at once.
pub struct Naming {
    pub(crate) files: Arc<dyn Transactions>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) options: NamingOptions,
    closed: AtomicBool,
    pub(crate) hash_key: HashKey,
    /// While it is held, no directory gets another parent and no volume comes or goes.
    pub(crate) reshaping: Mutex<()>,
    pub(crate) locks: Locks,
    ledger_locks: Locks,
    pub(crate) holds: Holds,
    pub(crate) volumes: RwLock<VolumeTable>,
    /// Volumes that may have orphans which nobody holds, and the number to look on from.
    pub(crate) unswept: Mutex<BTreeMap<VolumeId, FileNumber>>,
}

impl Naming {
    /// Makes the root directory, which belongs to `owner`, in the empty first volume of `files`.
    pub fn format(files: Arc<dyn Transactions>, clock: Arc<dyn Clock>, owner: &Caller) -> Result<Self> {
        let now = clock.wall();
        let moment = [now.seconds.to_le_bytes(), u64::from(now.nanoseconds).to_le_bytes()];
        let hash_key = HashKey::derive(moment.as_flattened());
        let naming = Self::new(files, clock, NamingOptions::default(), hash_key);
        let mut transaction = naming.begin(Intent::Exclusive)?;
        furnish(&mut transaction, VolumeId::FIRST, None, &Record::new(Kind::Directory, 0o755, owner, now))?;
        let header = ledger::encode_header(&hash_key);
        transaction.set(ledger::file(VolumeId::FIRST).into(), ledger::HEADER_KEY, Some(&header))?;
        drop(transaction);
        naming.files.sync_all()?;
        Ok(naming)
    }

    /// Opens what [`Self::format`] made, and frees files that were open and deleted at a crash.
    pub fn open(files: Arc<dyn Transactions>, clock: Arc<dyn Clock>, options: NamingOptions) -> Result<Self> {
        let header = files.attribute(ledger::file(VolumeId::FIRST), ledger::HEADER_KEY)?;
        let naming = Self::new(files, clock, options, ledger::decode_header(&header.unwrap_or_default())?);
        naming.sweep_later(VolumeId::FIRST);
        for (volume, attachment) in naming.ledger(VolumeId::FIRST).volumes()? {
            naming.volumes.write().insert(volume, attachment);
            naming.sweep_later(volume);
        }
        naming.sweep_briefly();
        Ok(naming)
    }

    fn new(
        files: Arc<dyn Transactions>,
        clock: Arc<dyn Clock>,
        options: NamingOptions,
        key: HashKey,
    ) -> Self {
        Self {
            files,
            clock,
            options,
            closed: AtomicBool::new(false),
            hash_key: key,
            reshaping: Mutex::default(),
            locks: Locks::default(),
            ledger_locks: Locks::default(),
            holds: Holds::default(),
            volumes: RwLock::default(),
            unswept: Mutex::default(),
        }
    }

    /// What `stat` shows.
    pub fn attributes(&self, inode: Inode) -> Result<Attributes> {
        self.describe(inode, &self.record(inode)?)
    }

    /// The space that the volume of `inode` sees.
    pub fn statfs(&self, inode: Inode) -> Result<Space> {
        Ok(self.files.space(inode.volume())?)
    }

    /// Returns once the file or directory, and its name, would survive a power cut.
    pub fn fsync(&self, inode: Inode) -> Result<()> {
        if self.options.read_only { Ok(()) } else { Ok(self.files.sync(inode.file())?) }
    }

    /// Returns once everything would survive a power cut.
    pub fn sync_all(&self) -> Result<()> {
        if self.options.read_only { Ok(()) } else { Ok(self.files.sync_all()?) }
    }

    /// Whether the file takes changes: not in a snapshot, nor in a pool that is read-only.
    pub fn check_writable(&self, inode: Inode) -> Result<()> {
        self.check_not_read_only()?;
        Ok(self.files.check_writable(inode.volume())?)
    }

    /// Refuses every change from now on, so that none is accepted behind the last [`Self::sync_all`].
    pub fn refuse_changes(&self) {
        self.closed.store(true, SeqCst);
    }

    pub(crate) fn check_not_read_only(&self) -> Result<()> {
        if self.closed.load(SeqCst) {
            return Err(Error::ReadOnly { reason: "it is being closed".into() }.into());
        }
        if self.options.read_only { Err(NamingError::ReadOnly) } else { Ok(()) }
    }

    pub(crate) fn record(&self, inode: Inode) -> Result<Record> {
        match self.files.attribute(inode.file(), Record::KEY) {
            Ok(Some(value)) => Record::decode(&value),
            Ok(None) | Err(Error::NoFile(_)) => Err(NamingError::Stale),
            Err(error) => Err(error.into()),
        }
    }

    pub(crate) fn describe(&self, inode: Inode, record: &Record) -> Result<Attributes> {
        Ok(record.attributes(inode, self.files.stat(inode.file())?))
    }

    pub(crate) fn hint(&self, inode: Inode) -> Result<Option<Hint>> {
        let value = self.files.attribute(inode.file(), Hint::KEY)?;
        Ok(value.map(|value| Hint::decode(&value, inode.volume())).transpose()?)
    }

    /// A hint may lie on a page that is lost, which must not come to light halfway through an operation.
    pub(crate) fn check_hint(&self, inode: Inode) -> Result<()> {
        Ok(self.files.attribute(inode.file(), Hint::KEY).map(drop)?)
    }

    /// Call with the directory locked.
    pub(crate) fn directory(&self, inode: Inode) -> Result<Directory<'_>> {
        let record = self.record(inode)?;
        if !record.is_directory() {
            return Err(NamingError::NotDirectory);
        }
        Ok(Directory { inode, record, tree: Tree::new(&*self.files, inode.file()) })
    }

    pub(crate) fn ledger(&self, volume: VolumeId) -> Ledger<'_> {
        Ledger::new(&*self.files, volume)
    }

    pub(crate) fn lock_ledger(&self, volume: VolumeId) -> (Guard<'_>, Ledger<'_>) {
        (self.ledger_locks.exclusive(Inode::top(volume)), self.ledger(volume))
    }
}

/// Makes the top directory and the ledger of an empty volume.
pub(crate) fn furnish(
    transaction: &mut Transaction<'_>,
    volume: VolumeId,
    hint: Option<Hint>,
    top: &Record,
) -> Result<()> {
    for (file, hint) in [(Inode::top(volume).file(), hint), (ledger::file(volume), None)] {
        let mut new = NewFile::new(FileType::Metadata);
        new.hint = hint;
        transaction.apply(|files| {
            if files.next_file(volume)? != file {
                return Err(Error::Invalid("the volume is not empty"));
            }
            files.create(file, &new)
        })?;
    }
    transaction.store(Inode::top(volume), top)
}
