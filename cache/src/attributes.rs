//! The few small attributes that are kept beside a file's contents.
//!
//! Every read and write asks for the file's mode and times, and writes set them. The store makes
//! both wait while it takes a run of that file's data, so they are answered here, and a change that
//! would have to wait is deferred to the next write-back.

use loris_interface::{FileId, Hint, Intent, Result};

use crate::Cache;
use crate::log::Change;

/// An attribute up to this size, key included, is kept, and needs no space to speak of.
const SMALL_BYTES: usize = 256;
const KEPT_MAX: usize = 3;
/// An entry in the list, and the headers of its allocations.
const OVERHEAD_BYTES: usize = 96;

struct Kept {
    key: Vec<u8>,
    value: Vec<u8>,
    deferred: bool,
}

#[derive(Default)]
pub(crate) struct Attributes {
    /// The oldest is first.
    kept: Vec<Kept>,
    /// Counts changes. What was read from the store across one is not kept.
    version: u64,
}

/// The store acts on a hint when it gets it, and no request reads it.
fn is_kept(key: &[u8], value: &[u8]) -> bool {
    key.len() + value.len() <= SMALL_BYTES && key != Hint::KEY
}

impl Attributes {
    fn find(&mut self, key: &[u8]) -> Option<&mut Kept> {
        self.kept.iter_mut().find(|kept| kept.key == key)
    }

    /// Notes what the store has now.
    fn stored(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.version += 1;
        let Some(value) = value.filter(|value| is_kept(key, value)) else {
            return self.kept.retain(|kept| kept.key != key);
        };
        if let Some(kept) = self.find(key) {
            value.clone_into(&mut kept.value);
            kept.deferred = false;
            return;
        }
        if self.kept.len() == KEPT_MAX {
            let Some(oldest) = self.kept.iter().position(|kept| !kept.deferred) else { return };
            self.kept.remove(oldest);
        }
        self.kept.reserve_exact(1);
        self.kept.push(Kept { key: key.to_vec(), value: value.to_vec(), deferred: false });
    }

    /// Replaces one that is kept: the store is known to take its key, and lists it already.
    fn defer(&mut self, key: &[u8], value: Option<&[u8]>) -> bool {
        let (Some(kept), Some(value)) = (self.find(key), value.filter(|value| is_kept(key, value))) else {
            return false;
        };
        value.clone_into(&mut kept.value);
        kept.deferred = true;
        self.version += 1;
        true
    }

    /// The keys and values that the store has yet to get.
    pub(crate) fn deferred(&self) -> impl Iterator<Item = (&Vec<u8>, &Vec<u8>)> {
        self.kept.iter().filter(|kept| kept.deferred).map(|kept| (&kept.key, &kept.value))
    }

    /// The store has got `value`, which may have been replaced again meanwhile.
    pub(crate) fn written_back(&mut self, key: &[u8], value: &[u8]) {
        if let Some(kept) = self.find(key).filter(|kept| kept.value == value) {
            kept.deferred = false;
        }
    }

    pub(crate) fn clear(&mut self) {
        self.kept.clear();
        self.version += 1;
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        self.kept.iter().map(|kept| (OVERHEAD_BYTES + kept.key.len() + kept.value.capacity()) as u64).sum()
    }
}

impl Cache {
    pub(crate) fn read_attribute(&self, file: FileId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        // Listing a tree makes no slots, and so pushes nothing out.
        let Some(slot) = self.table.find(file) else { return self.store.attribute(file, key) };
        let mut state = self.table.lock(&slot);
        if let Some(kept) = state.attributes.find(key) {
            return Ok(Some(kept.value.clone()));
        }
        let version = state.attributes.version;
        drop(state);
        let Some(value) = self.store.attribute(file, key)? else { return Ok(None) };
        let mut state = self.table.lock(&slot);
        if state.attributes.version == version {
            state.attributes.stored(key, Some(&value));
        }
        drop(state);
        self.table.evict();
        Ok(Some(value))
    }

    pub(crate) fn write_attribute(&self, file: FileId, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let intent = match value.map_or(0, <[u8]>::len) {
            ..=SMALL_BYTES => Intent::Update(file),
            bytes => Intent::Add(file.volume, bytes as u64),
        };
        self.within(intent, || {
            self.store_or_defer(file, key, value)?;
            self.note(file, Change::Attribute(key, value));
            Ok(())
        })
    }

    fn store_or_defer(&self, file: FileId, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        // Without a slot there is no write-back, and the caller keeps other changes away.
        let slot = self.table.find(file);
        let _changing = match slot.as_ref().map(|slot| (slot, slot.changing.try_lock())) {
            Some((slot, None)) => {
                if self.announces(file.volume) && self.table.lock(slot).attributes.defer(key, value) {
                    return Ok(());
                }
                Some(slot.changing.lock())
            }
            free => free.and_then(|(_, changing)| changing),
        };
        self.store.set_attribute(file, key, value)?;
        // A reader may have made a slot meanwhile, and kept the old value in it.
        if let Some(slot) = slot.clone().or_else(|| self.table.find(file)) {
            self.table.lock(&slot).attributes.stored(key, value);
        }
        Ok(())
    }
}
