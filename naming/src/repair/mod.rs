//! Makes the names of a pool at rest sound, so that [`Naming::check`](crate::Naming::check) finds nothing.
//!
//! It works straight on the store, whose indexes are sound, and takes no checkpoint.
//!
//! | Module       | Job                                                  |
//! |--------------|------------------------------------------------------|
//! | `amendments` | what was changed, by path                            |
//! | `entries`    | the tree of one directory, or of a ledger            |
//! | `inodes`     | the record and the attributes of one file            |
//! | `walk`       | all that can be reached from the top of a volume     |
//! | `nameless`   | all that cannot, and `lost+found`                    |
//! | `attachments`| where each volume appears                            |

mod amendments;
mod attachments;
mod entries;
mod inodes;
mod nameless;
mod walk;

use std::collections::{BTreeMap, BTreeSet};

pub use amendments::Amendment;
use amendments::Note;
use loris_interface::{Error, FileId, FileType, Hint, NewFile, PoolId, Store, Timestamp, VolumeId};
pub use nameless::incomplete_name;

use crate::directory::HashKey;
use crate::record::Record;
use crate::volumes::Attachment;
use crate::{Caller, FileList, Inode, NamingError, Result, VolumeKind, ledger};

/// What [`repair`] needs to be told.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RepairOrder {
    /// The pool. A lost key is replaced with one that follows from this, so that two runs do the same.
    pub pool: PoolId,
    /// Its volumes.
    pub volumes: BTreeSet<VolumeId>,
    /// Those that are snapshots, and take changes for now. Any that only the names know of are added.
    pub snapshots: BTreeSet<VolumeId>,
    /// Leave the snapshots as they are.
    pub skip_snapshots: bool,
    /// Files that have lost some of their contents. A regular one loses its names.
    pub incomplete: BTreeSet<FileId>,
    /// Who gets a file whose owner is lost, if the owner of its volume is lost too.
    pub owner: Caller,
    /// The time of a file whose times are lost.
    pub now: Timestamp,
}

/// Mends the directories, link counts and ledgers of `store`, and returns what it has changed.
pub fn repair(store: &dyn Store, files: FileList<'_>, order: &mut RepairOrder) -> Result<Vec<Amendment>> {
    let (key, attachments) = (hash_key(store, order)?, BTreeMap::new());
    let mut mender = Mender { store, files, key, owner: order.owner, order, attachments, notes: Vec::new() };
    mender.ledger(VolumeId::FIRST)?;
    let (file, header) = (ledger::file(VolumeId::FIRST), ledger::encode_header(&key));
    if mender.attribute(file.into(), ledger::HEADER_KEY)?.as_ref() != Some(&header) {
        store.set_attribute(file, ledger::HEADER_KEY, Some(&header))?;
        mender.mended(Inode::ROOT, None, "the key by which names are hashed is replaced");
    }
    mender.read_attachments()?;
    for volume in mender.order.volumes.clone() {
        if !mender.skips(volume) {
            walk::Walk::new(&mut mender, volume).run()?;
        }
    }
    mender.attach_volumes()?;
    Ok(mender.amendments())
}

/// Each copy of the first volume has the key too. With a new one, every name is hashed anew.
fn hash_key(store: &dyn Store, order: &RepairOrder) -> Result<HashKey> {
    for &volume in &order.volumes {
        let header = store.attribute(ledger::file(volume), ledger::HEADER_KEY).ok().flatten();
        let key = header.map(|header| ledger::decode_header(&header));
        if let Some(outcome @ (Ok(_) | Err(NamingError::NewerFormat { .. }))) = key {
            return outcome;
        }
    }
    Ok(HashKey::derive(&order.pool.0.to_le_bytes()))
}

/// A directory, and a name in it.
type Place = (Inode, Vec<u8>);

struct Mender<'a> {
    store: &'a dyn Store,
    files: FileList<'a>,
    key: HashKey,
    order: &'a mut RepairOrder,
    /// That of the volume which is being mended.
    owner: Caller,
    attachments: BTreeMap<VolumeId, Attachment>,
    notes: Vec<Note>,
}

impl Mender<'_> {
    fn skips(&self, volume: VolumeId) -> bool {
        self.order.skip_snapshots && self.order.snapshots.contains(&volume)
    }

    fn kind_of(&self, volume: VolumeId) -> VolumeKind {
        if self.order.snapshots.contains(&volume) { VolumeKind::Snapshot } else { VolumeKind::Plain }
    }

    /// `None` too for one of which a piece is lost.
    fn attribute(&self, inode: Inode, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.store.attribute(inode.file(), key) {
            Err(Error::Malformed { .. } | Error::NoFile(_)) => Ok(None),
            value => Ok(value?),
        }
    }

    fn record(&self, inode: Inode) -> Result<Option<Record>> {
        Ok(self.attribute(inode, Record::KEY)?.and_then(|value| Record::decode(&value).ok()))
    }

    fn store_record(&self, inode: Inode, record: &Record) -> Result<()> {
        let buffer = &mut [0; Record::BYTES_MAX];
        Ok(self.store.set_attribute(inode.file(), Record::KEY, Some(record.encode(buffer)))?)
    }

    fn hint(&self, inode: Inode) -> Result<Option<Place>> {
        let hint =
            self.attribute(inode, Hint::KEY)?.and_then(|value| Hint::decode(&value, inode.volume()).ok());
        let is_sound = |hint: &Hint| hint.parent.number.0 > 0 && self.key.name(&hint.name).is_ok();
        Ok(hint.filter(is_sound).map(|hint| (hint.parent.into(), hint.name)))
    }

    fn store_hint(&self, inode: Inode, place: &Place) -> Result<()> {
        if self.hint(inode)?.as_ref() != Some(place) {
            let hint = Hint { parent: place.0.file(), name: place.1.clone() };
            self.store.set_attribute(inode.file(), Hint::KEY, Some(&hint.encode(inode.volume())))?;
        }
        Ok(())
    }

    /// Makes sure that `file` is a metadata file. Returns whether it was.
    fn provide(&self, file: FileId) -> Result<bool> {
        match self.store.stat(file) {
            Ok(stat) if stat.file_type == FileType::Metadata => return Ok(true),
            Ok(_) => self.store.delete(file)?,
            Err(Error::NoFile(_)) => {}
            Err(error) => return Err(error.into()),
        }
        self.store.create(file, &NewFile::new(FileType::Metadata))?;
        Ok(false)
    }
}
