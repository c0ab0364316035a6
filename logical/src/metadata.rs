//! Where indexes and directories are kept.
//!
//! Every device above the slowest tier gets each metadata block as it is written, if it has room:
//! a hole there means "ask the next device". The anchors, in the slowest tier, get the blocks in
//! batches. Until then the blocks stay in a backlog in memory, so that the pool outlives a fast
//! device, and a journal on the fast devices lists them, so that the backlog outlives a crash.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use loris_btree::{PAGE_BYTES, Page};
use loris_interface::{BLOCK_BYTES, Error, FileId, FileNumber, FileType, Module, NewFile, Result, VolumeId};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::members::{Member, MemberId, Members};

/// Holds the meta index and the journal.
pub(crate) const SYSTEM_VOLUME: VolumeId = VolumeId(0);
pub(crate) const JOURNAL: FileId = FileId::new(SYSTEM_VOLUME, FileNumber(1));
/// Past this, the next checkpoint brings the anchors up to date.
pub(crate) const BACKLOG_BYTES_MAX: u64 = 32 << 20;
const JOURNAL_BYTES_MAX: u64 = 4 << 20;
const SUSPECTS_MAX: usize = 1024;

#[derive(Serialize, Deserialize)]
enum JournalEntry {
    Written(FileId, u64),
    Deleted(FileId),
}

#[derive(Default)]
struct Backlog {
    /// `None` for a block that has been freed, or could not be read back after a crash.
    blocks: BTreeMap<(FileId, u64), Option<Arc<Page>>>,
    deleted: BTreeSet<FileId>,
    unjournaled: Vec<JournalEntry>,
    journal_bytes: u64,
}

#[derive(Default)]
pub(crate) struct Metadata {
    /// Keeps a block from being written while it is being copied between devices.
    writer: Mutex<()>,
    backlog: RwLock<Backlog>,
    backlog_bytes: AtomicU64,
    /// Some block of the backlog is not on every fast device, so no checkpoint may lag.
    spilled: AtomicBool,
    /// Blocks that a read found damaged on one device.
    suspects: Mutex<BTreeSet<(FileId, u64)>>,
}

impl Metadata {
    /// Roughly the size of the backlog: zero exactly if the anchors are up to date.
    pub(crate) fn backlog_bytes(&self) -> u64 {
        self.backlog_bytes.load(Relaxed)
    }

    pub(crate) fn has_spilled(&self) -> bool {
        self.spilled.load(Relaxed)
    }

    /// Whether the anchors have yet to hear of a change to this block.
    pub(crate) fn is_in_backlog(&self, file: FileId, block: u64) -> bool {
        let backlog = self.backlog.read();
        backlog.blocks.contains_key(&(file, block)) || backlog.deleted.contains(&file)
    }

    pub(crate) fn take_suspect(&self) -> Option<(FileId, u64)> {
        self.suspects.lock().pop_first()
    }

    pub(crate) fn read(&self, members: &Members, file: FileId, block: u64) -> Result<Arc<Page>> {
        self.find(members, file, block)?.ok_or(Error::Lost { file, offset: block * BLOCK_BYTES })
    }

    /// `None` for a block that no device has, as is so for the free pages of an index.
    pub(crate) fn find(&self, members: &Members, file: FileId, block: u64) -> Result<Option<Arc<Page>>> {
        if let Some(page) = self.backlog.read().blocks.get(&(file, block)) {
            return Ok(page.clone());
        }
        let mut failure = None;
        for (member, module) in members.fast().chain(members.anchors()) {
            match (!member.duties().filling).then(|| read_block(module, file, block)) {
                Some(Ok(Some(page))) => {
                    let mut suspects = failure.map(|_| self.suspects.lock());
                    if let Some(suspects) = suspects.as_mut().filter(|suspects| suspects.len() < SUSPECTS_MAX)
                    {
                        suspects.insert((file, block));
                    }
                    return Ok(Some(page));
                }
                Some(Err(error)) => failure = Some(error),
                _ => {}
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// Writes a block, or with `None` frees it. What a fast device has no room for goes to the
    /// anchors in the next checkpoint.
    pub(crate) fn write(
        &self,
        members: &Members,
        file: FileId,
        block: u64,
        page: Option<Arc<Page>>,
    ) -> Result<()> {
        let _writer = self.writer.lock();
        for (member, module) in members.fast() {
            self.put(member, module, file, block, page.as_deref())?;
        }
        let mut backlog = self.backlog.write();
        if backlog.blocks.insert((file, block), page).is_none() {
            backlog.unjournaled.push(JournalEntry::Written(file, block));
            self.backlog_bytes.fetch_add(BLOCK_BYTES, Relaxed);
        }
        Ok(())
    }

    pub(crate) fn delete(&self, members: &Members, file: FileId) -> Result<()> {
        let _writer = self.writer.lock();
        for (member, module) in members.fast() {
            member.must_follow(unless_absent(module.delete(file)))?;
        }
        let mut backlog = self.backlog.write();
        backlog.delete(file);
        backlog.unjournaled.push(JournalEntry::Deleted(file));
        self.backlog_bytes.fetch_add(64, Relaxed);
        Ok(())
    }

    /// Writes the backlog to the anchors. The caller holds the gate alone.
    pub(crate) fn catch_up(&self, members: &Members) -> Result<()> {
        let _writer = self.writer.lock();
        let backlog = self.backlog.read();
        for (member, module) in members.anchors() {
            member.must_follow(backlog.apply(module))?;
        }
        if !members.has_all_metadata() {
            return Err(Error::Invalid("no working device can take the pool's metadata"));
        }
        if backlog.journal_bytes > 0 {
            for (member, module) in members.fast() {
                member.must_follow(unless_absent(module.delete(JOURNAL)))?;
            }
        }
        drop(backlog);
        *self.backlog.write() = Backlog::default();
        self.backlog_bytes.store(0, Relaxed);
        self.spilled.store(false, Relaxed);
        Ok(())
    }

    /// Brings the journal up to date and returns its length, or `None` if it cannot be, in which
    /// case the anchors must catch up. The caller holds the gate alone.
    pub(crate) fn journal(&self, members: &Members) -> Option<u64> {
        let mut backlog = self.backlog.write();
        let entries = std::mem::take(&mut backlog.unjournaled);
        let bytes =
            entries.iter().try_fold(Vec::new(), |bytes, entry| postcard::to_extend(entry, bytes)).ok()?;
        let offset = backlog.journal_bytes;
        backlog.journal_bytes += bytes.len() as u64;
        let length = backlog.journal_bytes;
        drop(backlog);
        let append = |(_, module)| write_creating(module, JOURNAL, offset, &bytes).is_ok();
        (length <= JOURNAL_BYTES_MAX && (bytes.is_empty() || members.fast().all(append))).then_some(length)
    }

    /// Rebuilds the backlog of the checkpoint that was opened.
    pub(crate) fn recover(members: &Members, journal_bytes: u64) -> Result<Self> {
        let malformed = || Error::Malformed { what: "the metadata journal" };
        let mut backlog = Backlog { journal_bytes, ..Backlog::default() };
        let mut bytes = vec![0; journal_bytes.min(JOURNAL_BYTES_MAX) as usize];
        let sources =
            || members.fast().filter(|(member, _)| !member.duties().filling).map(|(_, module)| module);
        let mut whole = |module: &dyn Module| {
            module.read(JOURNAL, 0, &mut bytes).is_ok_and(|n| n as u64 == journal_bytes)
        };
        if journal_bytes > 0 && !sources().any(&mut whole) {
            return Err(malformed());
        }
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let entry;
            (entry, rest) = postcard::take_from_bytes(rest).map_err(|_| malformed())?;
            match entry {
                JournalEntry::Written(_, block) if block >> 51 != 0 => return Err(malformed()),
                JournalEntry::Written(file, block) => drop(backlog.blocks.insert((file, block), None)),
                JournalEntry::Deleted(file) => backlog.delete(file),
            }
        }
        for (&(file, block), page) in &mut backlog.blocks {
            *page = sources().find_map(|module| read_block(module, file, block).ok()?);
        }
        let backlog_bytes = AtomicU64::new(backlog.blocks.len() as u64 * BLOCK_BYTES + journal_bytes);
        Ok(Self { backlog: RwLock::new(backlog), backlog_bytes, ..Self::default() })
    }

    /// Rewrites one block on the devices where it cannot be read, and returns how many those were.
    pub(crate) fn repair(&self, members: &Members, file: FileId, block: u64) -> Result<u64> {
        let _writer = self.writer.lock();
        let page = self.read(members, file, block)?;
        self.suspects.lock().remove(&(file, block));
        let mut repaired = 0;
        for (_, module) in members.fast().chain(members.anchors()) {
            if read_block(module, file, block).is_err() {
                write_creating(module, file, block * BLOCK_BYTES, &page[..])?;
                repaired += 1;
            }
        }
        Ok(repaired)
    }

    /// Copies `blocks` to the devices in `targets`. Blocks that equal those of `like`, a file that
    /// has been filled already, are shared with it.
    pub(crate) fn fill(
        &self,
        members: &Members,
        targets: &[MemberId],
        file: FileId,
        blocks: Range<u64>,
        like: Option<FileId>,
    ) -> Result<()> {
        let _writer = self.writer.lock();
        for block in blocks {
            let page = self.find(members, file, block)?;
            let offset = block * BLOCK_BYTES;
            for (member, module) in members.online().filter(|(member, _)| targets.contains(&member.id)) {
                let holds = |file| read_block(module, file, block).is_ok_and(|held| held == page);
                let share = |like| {
                    let _ = module.create(file, &NewFile::new(FileType::Metadata));
                    module.clone_range(like, offset..offset + BLOCK_BYTES, file, offset).is_ok()
                };
                if !holds(file) && !like.is_some_and(|like| page.is_some() && holds(like) && share(like)) {
                    self.put(member, module, file, block, page.as_deref())?;
                }
            }
        }
        Ok(())
    }

    /// Writes or frees a block on one device. A fast device that has no room for the block is left
    /// without its old contents too.
    fn put(
        &self,
        member: &Member,
        module: &dyn Module,
        file: FileId,
        block: u64,
        page: Option<&Page>,
    ) -> Result<()> {
        let offset = block * BLOCK_BYTES;
        if let Some(page) = page {
            if member.duties().anchor {
                return member.must_follow(write_creating(module, file, offset, page));
            }
            // It spills before it is down to the reserve that its deletes need, but for the little
            // without which the pool does not open.
            let room = module.space().free_bytes > 0 || file.volume == SYSTEM_VOLUME;
            if room && write_creating(module, file, offset, page).is_ok() {
                return Ok(());
            }
            member.standing.write().duties.partial = true;
            member.spilled_blocks.fetch_add(1, Relaxed);
            self.spilled.store(true, Relaxed);
        }
        member.must_follow(unless_absent(module.punch(file, offset..offset + BLOCK_BYTES)))
    }
}

impl Backlog {
    fn delete(&mut self, file: FileId) {
        self.blocks.extract_if((file, 0)..=(file, u64::MAX), |_, _| true).for_each(drop);
        self.deleted.insert(file);
    }

    fn apply(&self, module: &dyn Module) -> Result<()> {
        for &file in &self.deleted {
            unless_absent(module.delete(file))?;
        }
        for (&(file, block), page) in &self.blocks {
            let offset = block * BLOCK_BYTES;
            match page {
                Some(page) => write_creating(module, file, offset, &page[..])?,
                // The old block must not pass for the one that was lost.
                None => unless_absent(module.punch(file, offset..offset + BLOCK_BYTES))?,
            }
        }
        Ok(())
    }
}

/// One block from one device, or `None` if it is not there.
pub(crate) fn read_block(module: &dyn Module, file: FileId, block: u64) -> Result<Option<Arc<Page>>> {
    let offset = block * BLOCK_BYTES;
    let mut page = [0; PAGE_BYTES];
    match module.read(file, offset, &mut page) {
        Ok(PAGE_BYTES) => {
            let hole =
                page == [0; PAGE_BYTES] && module.next_data(file, offset..offset + BLOCK_BYTES)?.is_none();
            Ok((!hole).then(|| Arc::new(page)))
        }
        Ok(_) | Err(Error::NoFile(_)) => Ok(None),
        Err(error) => Err(error),
    }
}

fn write_creating(module: &dyn Module, file: FileId, offset: u64, bytes: &[u8]) -> Result<()> {
    match module.write(file, offset, bytes) {
        Err(Error::NoFile(_)) => {
            module.create(file, &NewFile::new(FileType::Metadata))?;
            module.write(file, offset, bytes)
        }
        other => other,
    }
}

pub(crate) fn unless_absent(result: Result<()>) -> Result<()> {
    if matches!(result, Err(Error::NoFile(_))) { Ok(()) } else { result }
}
