//! Copying a pool by its names.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use loris_interface::{FileId, FileNumber, Files, VolumeId};
use loris_logical::{DeviceState, Repair};
use loris_naming::{Entry, Inode, Kind, Naming};

use super::contents::{Draft, under_incomplete_name};
use super::folder::{Folder, Trimmings};
use super::{Finding, RescueOptions, RescueReport, Salvage};
use crate::integrity::LISTED_FILES;
use crate::{Advance, Result, StackError, Watch};

const LISTED_ENTRIES: usize = 256;

/// About how much room the copy takes.
pub(super) fn bytes_to_copy(salvage: &Salvage, wanted: RescueOptions) -> u64 {
    let (pool, mut bytes) = (salvage.repair.pool(), 0u64);
    for volume in
        pool.volumes().unwrap_or_default().iter().filter(|volume| wanted.snapshots || !volume.snapshot)
    {
        let mut start = FileNumber::FIRST;
        while let Some(files) =
            pool.files(volume.id, start, LISTED_FILES).ok().filter(|files| !files.is_empty())
        {
            for &file in &files {
                let allocated = pool.stat(file).map_or(0, |stat| stat.allocated_bytes);
                bytes = bytes.saturating_add(
                    allocated.saturating_sub(pool.locate(file).map_or(0, |found| found.lost_bytes)),
                );
                start = FileNumber(file.number.0 + 1);
            }
        }
    }
    bytes
}

/// Copies the pool into `top`, and returns what that should be given last of all.
pub(super) fn copy(
    salvage: Salvage,
    top: &Folder,
    wanted: RescueOptions,
    report: &mut RescueReport,
    watch: Watch<'_>,
) -> Result<Option<Trimmings>> {
    let (stack, pool) = (salvage.stack(true)?, salvage.repair.pool().clone());
    let snapshots = pool.volumes()?.into_iter().filter(|volume| volume.snapshot && !wanted.snapshots);
    let skipped: BTreeSet<_> = snapshots.map(|volume| volume.id).collect();
    if let count @ 1.. = skipped.len() {
        report.notes.push(Finding::new(format!(
            "snapshots are left out, of which there are {count}: `--snapshots` copies them too"
        )));
    }
    let absent = [DeviceState::Missing, DeviceState::Stale].map(|state| salvage.members(state)).concat();
    if !absent.is_empty() {
        report.notes.push(Finding::new(format!(
            "the copy is made without {}: changes of which the other devices never heard are not in it, \
             and cannot be listed",
            absent.join(", ")
        )));
    }
    let below_top = |finding: Finding| {
        let [path, kept_as] =
            [finding.path, finding.kept_as].map(|path| path.map(|path| top.path().join(path)));
        Finding { path, kept_as, ..finding }
    };
    let is_wanted = |finding: &Finding| finding.file.is_none_or(|file| !skipped.contains(&file.volume));
    let incomplete =
        salvage.lost.iter().filter(|loss| loss.kept_as.is_some()).filter_map(|loss| loss.file).collect();
    report.missing.extend(salvage.lost.into_iter().filter(is_wanted).map(below_top));
    report
        .notes
        .extend(salvage.mended.into_iter().filter(|finding| finding.kept_as.is_some()).map(below_top));

    let (naming, repair, linked) = (&**stack.naming(), &salvage.repair, BTreeMap::new());
    let mut copier =
        Copier { naming, repair, incomplete, top, skipped, linked, report, watch, cancelled: false };
    copier.walk();
    if copier.cancelled {
        return Err(StackError::Cancelled);
    }
    Ok(copier.trimmings(Inode::ROOT).ok())
}

/// The first copy of a file with several names.
struct First {
    path: PathBuf,
    bad: Vec<Range<u64>>,
}

/// A directory that is being copied.
struct Level {
    inode: Inode,
    /// `None` for the top.
    folder: Option<Folder>,
    entries: std::vec::IntoIter<Entry>,
    cookie: u64,
}

struct Copier<'a, 'w> {
    naming: &'a Naming,
    repair: &'a Repair,
    /// Files that are known to be incomplete, and have such names already.
    incomplete: BTreeSet<FileId>,
    top: &'a Folder,
    skipped: BTreeSet<VolumeId>,
    linked: BTreeMap<Inode, First>,
    report: &'a mut RescueReport,
    watch: Watch<'w>,
    cancelled: bool,
}

impl Copier<'_, '_> {
    fn miss(&mut self, file: FileId, path: PathBuf, what: String) {
        self.report.missing.push(Finding { file: Some(file), path: Some(path), ..Finding::new(what) });
    }

    fn walk(&mut self) {
        let level = |inode, folder| Level { inode, folder, entries: Vec::new().into_iter(), cookie: 0 };
        let mut levels = vec![level(Inode::ROOT, None)];
        while let Some(Level { inode, folder, entries, cookie }) =
            levels.last_mut().filter(|_| !self.cancelled)
        {
            let (is_top, folder) = (folder.is_none(), folder.as_ref().unwrap_or(self.top));
            if entries.len() == 0 {
                let list = || self.naming.read_directory(*inode, *cookie, LISTED_ENTRIES);
                match list().or_else(|_| list()) {
                    Ok(more) => *entries = more.into_iter(),
                    Err(error) => self.miss(
                        inode.file(),
                        folder.path().into(),
                        format!("the rest of the directory cannot be read: {error}"),
                    ),
                }
            }
            let Some(entry) = entries.next() else {
                match self.trimmings(*inode) {
                    _ if is_top => {}
                    Ok(trimmings) => trimmings.apply_to_folder(folder, self.report),
                    Err(error) => self.miss(
                        inode.file(),
                        folder.path().into(),
                        format!("its attributes cannot be read: {error}"),
                    ),
                }
                levels.pop();
                continue;
            };
            *cookie = entry.cookie;
            let copied = match entry.kind {
                _ if self.skipped.contains(&entry.inode.volume()) => Ok(None),
                Kind::Directory => folder.make_folder(&entry.name).map(Some),
                _ => self.file(*inode, folder, &entry).map(|()| None),
            };
            match copied {
                Ok(below) => levels.extend(below.map(|folder| level(entry.inode, Some(folder)))),
                Err(error) => self.miss(
                    entry.inode.file(),
                    folder.path_of(&entry.name),
                    format!("it cannot be copied: {error}"),
                ),
            }
        }
    }

    fn trimmings(&self, inode: Inode) -> io::Result<Trimmings> {
        let xattr = |name: Vec<u8>| self.naming.xattr(inode, &name).map(|value| (name, value));
        let xattrs = self.naming.list_xattrs(inode)?.into_iter().map(xattr).collect::<Result<_, _>>()?;
        Ok(Trimmings { attributes: self.naming.attributes(inode)?, xattrs })
    }

    fn file(
        &mut self,
        parent: Inode,
        folder: &Folder,
        Entry { name, inode, kind, .. }: &Entry,
    ) -> io::Result<()> {
        let naming = self.naming;
        let is_reserved = |name: &[u8]| naming.lookup(parent, name).is_ok();
        // Where the destination has no links, or no more of them, the file is copied again.
        if let Some(First { path, bad }) = self.linked.get(inode) {
            let link = |name: &[u8]| folder.make_link(name, self.top, path);
            if bad.is_empty() && link(name).is_ok() {
                return Ok(());
            } else if !bad.is_empty()
                && let Ok((kept_as, ())) = under_incomplete_name(name, &is_reserved, link)
            {
                self.miss_part(*inode, folder, (name, Some(&kept_as)), bad.clone());
                return Ok(());
            }
        }
        let trimmings = self.trimmings(*inode)?;
        let (mut made_as, mut bad) = (name.clone(), Vec::new());
        match kind {
            Kind::File => {
                let (report, watch, cancelled) = (&mut *self.report, &mut *self.watch, &mut self.cancelled);
                let mut progress = |bytes| {
                    report.bytes += bytes;
                    *cancelled |=
                        watch(Advance { files: report.files, done: report.bytes, total: None }).is_break();
                    if *cancelled { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
                };
                let source = (&**self.repair.pool() as &dyn Files, inode.file(), trimmings.attributes.size);
                let outdated = self.repair.outdated_ranges(inode.file()).map_err(io::Error::other)?;
                let mut draft = Draft::copy(source, (folder, name), &is_reserved, &mut progress)?;
                draft.bad.extend(outdated);
                if !draft.bad.is_empty() && draft.copied_bytes == 0 {
                    self.miss_part(*inode, folder, (name, None), draft.bad);
                    return folder.remove(&draft.name);
                } else if !draft.bad.is_empty() {
                    self.miss_part(*inode, folder, (name, Some(&draft.name)), draft.bad.clone());
                    (made_as, bad) = (draft.name, draft.bad);
                } else if draft.name != *name {
                    folder.rename(&draft.name, name)?;
                }
            }
            Kind::Symlink => folder.make_symlink(name, &naming.read_link(*inode)?)?,
            _ => folder.make_special(name, &trimmings.attributes)?,
        }
        trimmings.apply(folder, &made_as, self.report);
        self.report.files += u64::from(bad.is_empty() && !self.incomplete.contains(&inode.file()));
        if trimmings.attributes.links > 1 {
            self.linked.insert(*inode, First { path: folder.path_of(&made_as), bad });
        }
        Ok(())
    }

    fn miss_part(
        &mut self,
        inode: Inode,
        folder: &Folder,
        (name, kept_as): (&[u8], Option<&[u8]>),
        ranges: Vec<Range<u64>>,
    ) {
        let what =
            if kept_as.is_some() { "part of it has no good copy" } else { "none of it has a good copy" };
        self.report.missing.push(Finding {
            file: Some(inode.file()),
            path: Some(folder.path_of(name)),
            kept_as: kept_as.map(|name| folder.path_of(name)),
            what: what.to_owned(),
            ranges,
        });
    }
}
