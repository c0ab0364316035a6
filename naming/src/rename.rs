//! Moving and exchanging names.

use loris_interface::Intent;

use crate::directory::{Directory, Link, Name};
use crate::record::Record;
use crate::{Inode, Kind, Naming, NamingError, Result};

/// What a rename does if the new name is taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RenameMode {
    /// The file there loses the name.
    #[default]
    Replace,
    /// It fails.
    NoReplace,
    /// The two files swap names. Both must exist.
    Exchange,
}

/// One end of a rename.
#[derive(Clone, Copy)]
struct Place<'a> {
    parent: Inode,
    name: Name<'a>,
}

/// The one or two directories of a rename, and what the names stand for in them.
struct Scene<'a> {
    origin: Directory<'a>,
    destination: Option<Directory<'a>>,
    source: Link,
    target: Option<Link>,
}

impl<'a> Scene<'a> {
    fn destination(&mut self) -> &mut Directory<'a> {
        self.destination.as_mut().unwrap_or(&mut self.origin)
    }

    fn links(&self) -> impl Iterator<Item = Link> {
        [self.source].into_iter().chain(self.target)
    }
}

impl Naming {
    /// Moves `name` in `parent` to `new_name` in `new_parent`, within one volume. If that replaces
    /// a file, no crash leaves the new name without the data written so far.
    pub fn rename(
        &self,
        parent: Inode,
        name: &[u8],
        new_parent: Inode,
        new_name: &[u8],
        mode: RenameMode,
    ) -> Result<()> {
        let from = Place { parent, name: self.hash_key.name(name)? };
        let to = Place { parent: new_parent, name: self.hash_key.name(new_name)? };
        if parent.volume() != new_parent.volume() {
            return Err(NamingError::CrossVolume);
        }
        let mut reshaping = None;
        let mut locks = self.locks.all([parent, new_parent]);
        loop {
            let scene = self.scene(from, to)?;
            let reshapes = parent != new_parent && scene.links().any(|link| link.kind == Kind::Directory);
            if reshapes && reshaping.is_none() {
                drop(locks);
                reshaping = Some(self.reshaping.lock());
                locks = self.locks.all([parent, new_parent]);
            } else if scene.links().all(|link| locks.include(link.inode)) {
                return self.rename_locked(scene, from, to, mode);
            }
        }
    }

    fn scene(&self, from: Place<'_>, to: Place<'_>) -> Result<Scene<'_>> {
        let origin = self.directory(from.parent)?;
        let destination = (from.parent != to.parent).then(|| self.directory(to.parent)).transpose()?;
        let source = origin.find(from.name)?.ok_or(NamingError::NotFound)?;
        let target = destination.as_ref().unwrap_or(&origin).find(to.name)?;
        Ok(Scene { origin, destination, source, target })
    }

    fn rename_locked(
        &self,
        mut scene: Scene<'_>,
        from: Place<'_>,
        to: Place<'_>,
        mode: RenameMode,
    ) -> Result<()> {
        let (source, target) = (scene.source, scene.target);
        match (mode, target) {
            (RenameMode::NoReplace, Some(_)) => return Err(NamingError::Exists),
            (RenameMode::Exchange, None) => return Err(NamingError::NotFound),
            (_, Some(target)) if target.inode == source.inode => return self.check_writable(source.inode),
            _ => {}
        }
        let now = self.clock.wall();
        let mut moved = vec![(source.inode, self.movable(source, from, to)?, to)];
        let mut fate = None;
        match target {
            Some(target) if mode == RenameMode::Exchange => {
                moved.push((target.inode, self.movable(target, to, from)?, from));
                scene.origin.redirect(from.name, source, target, now)?;
                scene.destination().redirect(to.name, target, source, now)?;
            }
            Some(target) => {
                let is_directory = source.kind == Kind::Directory;
                fate = Some(self.fate(target, (to.parent, to.name.bytes), is_directory, now)?);
                scene.origin.remove(source, now)?;
                scene.destination().redirect(to.name, target, source, now)?;
            }
            None => {
                let cookie = scene.destination().vacancy(to.name)?;
                scene.origin.remove(source, now)?;
                scene.destination().insert(to.name, Link { cookie, ..source }, now)?;
            }
        }

        // Replacing a file adds no name, and is how programs save on a pool that is nearly full.
        let volume = from.parent.volume();
        let added_bytes = scene.destination().tree.edited_bytes();
        let intent = if target.is_some() { Intent::Remove(volume) } else { Intent::Add(volume, added_bytes) };
        let mut transaction = self.begin(intent)?;
        if let Some(fate) = &fate {
            fate.store(&mut transaction)?;
        }
        for directory in [&scene.origin].into_iter().chain(&scene.destination) {
            transaction.store_directory(directory)?;
        }
        for (inode, record, place) in moved {
            transaction.store(inode, &Record { ctime: now, hint_outdated: false, ..record })?;
            transaction.store_hint(inode, place.parent, place.name.bytes)?;
            if target.is_some() && record.kind == Kind::File {
                self.files.depend_on_data(inode.file());
            }
        }
        Ok(())
    }

    /// The record of a file that may go from one place to the other.
    fn movable(&self, link: Link, from: Place<'_>, to: Place<'_>) -> Result<Record> {
        if self.visible(link) != link.inode {
            return Err(NamingError::VolumeTop);
        }
        if link.kind == Kind::Directory && from.parent != to.parent {
            // The way up from a removed directory may be gone.
            if self.record(to.parent)?.links == 0 {
                return Err(NamingError::NotFound);
            }
            if self.lineage(to.parent)?.iter().any(|above| above.0 == link.inode) {
                return Err(NamingError::Invalid("a directory cannot move into itself"));
            }
        }
        let record = self.record(link.inode).map_err(NamingError::behind_entry)?;
        self.check_hint(link.inode).map(|()| record)
    }
}
