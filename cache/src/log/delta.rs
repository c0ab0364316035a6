//! How one file differs from what is durable.

use std::ops::Range;

use loris_interface::{FILE_BYTES_MAX, FileId, FileType, Hint, NewFile};

use crate::blocks::{Ranges, around, inside, length};

/// A delta, with its entries in the journal's maps.
const DELTA_BYTES: u64 = 384;
/// A range or an attribute, apart from key and value.
const ENTRY_BYTES: u64 = 64;
/// More attributes than this on one file are left to a checkpoint, which keeps their lists short.
const ATTRIBUTES_MAX: usize = 64;

/// Something that was done to a file.
pub(crate) enum Change<'a> {
    Created(&'a NewFile),
    Deleted,
    Attribute(&'a [u8], Option<&'a [u8]>),
    Written(Range<u64>, FileType),
    Resized {
        size: u64,
        shrunk: bool,
        file_type: FileType,
    },
    Punched(Range<u64>, FileType),
    Preallocated(Range<u64>),
    /// The contents changed in a way that only a checkpoint can make durable.
    Inexpressible,
    /// Nothing changed, but the transaction must not outlive the file's data.
    DependedOn,
}

impl Change<'_> {
    pub(super) fn frees_room(&self) -> bool {
        matches!(self, Self::Resized { shrunk: true, .. } | Self::Punched(..))
    }

    /// Whether other files may rest on it, whatever its transaction announced.
    pub(crate) fn entangles(&self) -> bool {
        match self {
            Self::Created(_) | Self::Deleted | Self::DependedOn => true,
            Self::Written(_, file_type) | Self::Resized { file_type, .. } | Self::Punched(_, file_type) => {
                *file_type == FileType::Metadata
            }
            Self::Attribute(..) | Self::Preallocated(_) | Self::Inexpressible => false,
        }
    }
}

/// The latest value of each attribute that was set or removed.
#[derive(Default)]
pub(super) struct Attributes(Vec<(Vec<u8>, Option<Vec<u8>>)>);

impl Attributes {
    fn set(&mut self, key: &[u8], value: Option<&[u8]>) {
        match (self.0.iter_mut().find(|(known, _)| known == key), value) {
            (Some((_, Some(old))), Some(value)) => value.clone_into(old),
            (Some((_, old)), _) => *old = value.map(<[u8]>::to_vec),
            (None, _) => self.0.push((key.to_vec(), value.map(<[u8]>::to_vec))),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.0.iter().map(|(key, value)| (&key[..], value.as_deref()))
    }

    fn memory_bytes(&self) -> u64 {
        self.iter().map(|(key, value)| ENTRY_BYTES + (key.len() + value.map_or(0, <[u8]>::len)) as u64).sum()
    }
}

/// The file's existence and attributes as of the last transaction that tied it to other files.
#[derive(Default)]
pub(super) struct Structure {
    /// The durable file of this id is gone.
    pub(super) deleted: bool,
    pub(super) created: Option<FileType>,
    pub(super) attributes: Attributes,
}

/// Applied in the order of these fields, they turn the durable contents into the present ones.
#[derive(Default)]
pub(super) struct Contents {
    /// The least that the size has been cut to.
    pub(super) lowest_size: Option<u64>,
    pub(super) punched: Ranges,
    pub(super) preallocated: Ranges,
    pub(super) written: Ranges,
    pub(super) inexpressible: bool,
}

#[derive(Default)]
pub(super) struct Delta {
    /// What the next record must carry, whoever it is for.
    pub(super) structure: Option<Structure>,
    /// Attributes set since then, by transactions on this file alone.
    pub(super) later_attributes: Attributes,
    pub(super) contents: Option<Contents>,
    /// The contents changed before or in that transaction, so the next record must carry everything.
    pub(super) whole: bool,
}

impl Delta {
    /// Adds a change, made by a transaction on this file `alone` or on several.
    pub(super) fn apply(&mut self, file: FileId, change: Change, alone: bool) {
        let alone = alone && !change.entangles();
        match change {
            Change::Created(new) => {
                let structure = self.structure.get_or_insert_default();
                structure.created = Some(new.file_type);
                if let Some(hint) = &new.hint {
                    structure.attributes.set(Hint::KEY, Some(&hint.encode(file.volume)));
                }
            }
            Change::Deleted => {
                let durable = self.structure.as_ref().is_none_or(|old| old.deleted || old.created.is_none());
                let structure = durable.then(|| Structure { deleted: true, ..Structure::default() });
                return *self = Self { structure, ..Self::default() };
            }
            Change::Attribute(key, value) if alone => self.later_attributes.set(key, value),
            Change::Attribute(key, value) => self.entangle().attributes.set(key, value),
            Change::DependedOn if self.is_empty() => return,
            Change::DependedOn => {}
            change => self.contents.get_or_insert_default().apply(change),
        }
        if !alone {
            self.entangle();
        }
        self.bound_attributes();
    }

    /// Ties all changes so far to the next record.
    pub(super) fn entangle(&mut self) -> &mut Structure {
        self.whole |= self.contents.is_some();
        let structure = self.structure.get_or_insert_default();
        for (key, value) in std::mem::take(&mut self.later_attributes).iter() {
            structure.attributes.set(key, value);
        }
        structure
    }

    fn bound_attributes(&mut self) {
        if self.later_attributes.0.len() > ATTRIBUTES_MAX {
            self.later_attributes.0.clear();
            self.contents.get_or_insert_default().apply(Change::Inexpressible);
            // Those left in the structure may be out of date now.
            self.whole |= self.structure.is_some();
        }
        if let Some(structure) =
            self.structure.as_mut().filter(|known| known.attributes.0.len() > ATTRIBUTES_MAX)
        {
            structure.attributes.0.clear();
            self.contents.get_or_insert_default().apply(Change::Inexpressible);
            self.whole = true;
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.structure.is_none() && self.contents.is_none() && self.later_attributes.0.is_empty()
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        let ranges = |contents: &Contents| {
            contents.punched.runs() + contents.preallocated.runs() + contents.written.runs()
        };
        DELTA_BYTES
            + self.structure.as_ref().map_or(0, |structure| structure.attributes.memory_bytes())
            + self.later_attributes.memory_bytes()
            + self.contents.as_ref().map_or(0, ranges) as u64 * ENTRY_BYTES
    }
}

/// More separate writes than this would hardly fit a record.
const WRITTEN_RUNS_MAX: usize = 4096;

impl Contents {
    pub(super) fn written_bytes(&self) -> u64 {
        self.written.iter().map(|range| length(&range)).sum()
    }

    fn apply(&mut self, change: Change) {
        match change {
            _ if self.inexpressible => {}
            Change::Written(range, _) if self.written.runs() < WRITTEN_RUNS_MAX => self.written.insert(range),
            Change::Resized { shrunk: false, .. } => {}
            Change::Resized { size, .. } => {
                self.lowest_size = Some(self.lowest_size.map_or(size, |lowest| lowest.min(size)));
                self.erase(size..FILE_BYTES_MAX);
            }
            Change::Punched(range, _) => {
                self.erase(range.clone());
                self.punched.insert(range);
            }
            Change::Preallocated(range) if range.is_empty() => {}
            Change::Preallocated(range) => self.preallocated.insert(around(&range)),
            _ => *self = Self { inexpressible: true, ..Self::default() },
        }
    }

    fn erase(&mut self, range: Range<u64>) {
        self.preallocated.remove(inside(&range));
        self.written.remove(range);
    }
}
