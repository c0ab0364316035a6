//! Making, listing and removing volumes and the files in them.

use std::ops::ControlFlow;

use loris_interface::{
    ATTRIBUTE_VALUE_BYTES_MAX, Error, FileId, FileNumber, FileType, Hint, NewFile, Result, VolumeId,
};

use super::Physical;
use super::attributes::{bucket_items, check_length};
use super::forest::Forest;
use crate::items::{Inode, Key, Kind};
use crate::space::Claim;
use crate::tree::{Editor, Lookup, Node, Pointer, Splice, View};

fn check_absent(view: &View<'_>, file: FileId) -> Result<()> {
    view.lookup(Key::inode(file.number), |_| Err::<(), _>(Error::FileExists(file))).map(drop)
}

fn admit_volume(editor: &Editor<'_>, forest: &Forest, volume: VolumeId) -> Result<()> {
    forest
        .view(editor.nodes, None)?
        .lookup(Key::volume(volume), |_| Err::<(), _>(Error::VolumeExists(volume)))?;
    editor.space.admit(Claim::Metadata, 0)?;
    forest.admit_catalog(editor, 2)
}

impl Physical {
    pub(super) fn create_file(&self, file: FileId, new: &NewFile) -> Result<()> {
        let generation = self.gate.read();
        self.observe(Some(file.volume), |view| check_absent(view, file))?;
        let mut items = vec![Inode::empty(new.file_type, *generation).item(file.number)];
        if let Some(hint) = new.hint.as_ref().map(|hint| hint.encode(file.volume)) {
            check_length("an attribute value", hint.len(), ATTRIBUTE_VALUE_BYTES_MAX)?;
            items.extend(bucket_items(file.number, Hint::KEY, &[(Hint::KEY, &hint)])?);
        }
        self.edit(|editor, forest| {
            check_absent(&forest.view(editor.nodes, Some(file.volume))?, file)?;
            let root =
                forest.root_mut(editor, file.volume, new.file_type.into(), Splice::blocks_for(&items))?;
            // This also clears away whatever is left of a lost file with the same number.
            editor.splice(root, &Splice::new(Key::of_file(file.number), &items))
        })
    }

    pub(super) fn delete_file(&self, file: FileId) -> Result<()> {
        let _gate = self.gate.read();
        let keys = Key::of_file(file.number);
        self.observe_file(file, |view| view.inode_or_assumed(file).and_then(|_| view.fetch(*keys.end())))?;
        self.edit(|editor, forest| {
            let root = forest.root_mut(editor, file.volume, Claim::Removal, 0)?;
            editor.splice(root, &Splice::new(keys, &[]))
        })
    }

    pub(super) fn add_volume(&self, volume: VolumeId) -> Result<()> {
        let _gate = self.gate.read();
        self.edit(|editor, forest| {
            admit_volume(editor, forest, volume)?;
            match forest.open(editor, volume) {
                Err(Error::NoVolume(_)) => {}
                // The catalog had lost it, and its files must not pass for absent.
                opened => return opened.map(drop),
            }
            forest.record(editor, volume, Pointer::default())?;
            forest.changed.insert(volume, editor.plant(Node::default()));
            Ok(())
        })
    }

    pub(super) fn share_volume(&self, source: VolumeId, target: VolumeId) -> Result<()> {
        let _gate = self.gate.read();
        self.with_space(|space| {
            let mut editor = self.editor(space)?;
            self.forest.read().view(&self.nodes, Some(source))?;
            admit_volume(&editor, &self.forest.read(), target)?;
            let found =
                self.forest.read().view(&self.nodes, None)?.lookup(Key::volume(source), |_| Ok(()))?;
            if let Lookup::Lost(_) = found {
                self.forest.write().open(&mut editor, source)?;
            }
            // Only stored nodes can be shared. The next checkpoint would have written these anyway.
            let root = self.seal_volume(editor.space, source)?;
            self.forest.write().record(&mut editor, target, root)?;
            editor.space.share(root.places(), 1);
            Ok(())
        })
    }

    pub(super) fn remove_volume(&self, volume: VolumeId) -> Result<()> {
        let _gate = self.gate.read();
        self.with_space(|space| {
            let mut editor = self.editor(space)?;
            let mut forest = self.forest.write();
            forest.view(&self.nodes, Some(volume))?;
            forest.admit_catalog(&editor, 1)?;
            let root = forest.open(&mut editor, volume)?.clone();
            editor.splice(&mut forest.catalog, &Splice::new(Key::volume(volume).alone(), &[]))?;
            forest.changed.remove(&volume);
            drop(forest);
            editor.doom(root);
            self.dispose(&mut editor);
            Ok(())
        })
    }

    /// Up to `limit` volumes from `start` on.
    pub(super) fn list_volumes(&self, start: VolumeId, limit: usize) -> Result<Vec<VolumeId>> {
        self.observe(None, |view| {
            let mut volumes = Vec::new();
            view.scan_surviving(Key::volume(start)..=Key::volume(VolumeId(u32::MAX)), |key, _| {
                volumes.push(VolumeId(key.owner() as u32));
                if volumes.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
            Ok(volumes)
        })
    }

    pub(super) fn list_files(&self, start: FileId, limit: usize) -> Result<Vec<(FileId, FileType)>> {
        let (mut files, mut next) = (Vec::new(), Some(start.volume));
        while let Some(from) = next.filter(|_| files.len() < limit) {
            let Some(volume) = self.list_volumes(from, 1)?.pop() else { break };
            let first = if volume == start.volume { start.number } else { FileNumber(0) };
            match self
                .observe(Some(volume), |view| list_in(view, FileId::new(volume, first), limit - files.len()))
            {
                Ok(found) => files.extend(found),
                Err(Error::NoVolume(_)) => {}
                Err(error) => return Err(error),
            }
            next = volume.0.checked_add(1).map(VolumeId);
        }
        Ok(files)
    }
}

/// Leaps from inode to inode, so that the extents of a large file are not read.
fn list_in(view: &View<'_>, start: FileId, limit: usize) -> Result<Vec<(FileId, FileType)>> {
    let (mut files, mut next) = (Vec::new(), Some(start.number.0));
    while let Some(from) = next.filter(|_| files.len() < limit) {
        let keys = Key::inode(FileNumber(from))..=Key::MAX;
        let Some((key, inode)) = view.first_surviving(keys, |key, value| (key, Inode::decode(value)))? else {
            break;
        };
        if key.kind() == Some(Kind::Inode) {
            files.push((FileId::new(start.volume, FileNumber(key.owner())), inode?.file_type));
        }
        next = key.owner().checked_add(1);
    }
    Ok(files)
}
