//! A pool with every kind of file and of block, and what a repair or a rescue owes its user.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use loris_naming::{Caller, Inode, Kind, XattrMode};
use loris_simulator::{Operation, Rack, Setup};
use loris_stack::{Finding, Stack};

/// One file, as its user sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Item {
    pub(super) kind: Kind,
    pub(super) contents: Vec<u8>,
    pub(super) mode: u16,
    pub(super) xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

pub(super) type Listing = BTreeMap<PathBuf, Item>;

/// All files of a pool, each of which must be readable.
pub(super) fn list(stack: &Stack) -> Listing {
    let (naming, mut listing) = (stack.naming(), Listing::new());
    let mut pending = vec![(PathBuf::new(), Inode::ROOT)];
    while let Some((path, inode)) = pending.pop() {
        let attributes = naming.attributes(inode).unwrap();
        let mut contents = Vec::new();
        match attributes.kind {
            Kind::File => {
                contents.resize(attributes.size as usize, 0);
                naming.read(inode, 0, &mut contents).unwrap_or_else(|error| panic!("{path:?}: {error}"));
            }
            Kind::Symlink => contents = naming.read_link(inode).unwrap(),
            Kind::Directory => {
                let entries = naming.read_directory(inode, 0, usize::MAX).unwrap();
                pending.extend(
                    entries.iter().map(|entry| (path.join(OsStr::from_bytes(&entry.name)), entry.inode)),
                );
            }
            _ => {}
        }
        let names = naming.list_xattrs(inode).unwrap().into_iter();
        let xattrs = names.map(|name| (name.clone(), naming.xattr(inode, &name).unwrap())).collect();
        listing.insert(path, Item { kind: attributes.kind, contents, mode: attributes.mode, xattrs });
    }
    listing
}

/// How the pool was left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    Unmounted,
    /// With a journal, and with records in its intent log.
    Crashed,
}

pub(super) struct Estate {
    rack: Rack,
    pub(super) files: Listing,
    pub(super) ending: Ending,
}

/// The name of a file in the directory `crowd`, which has several pages.
pub(super) fn crowded(index: u32) -> String {
    format!("member-{index:03}-{}", "x".repeat(120))
}

fn is_large(path: &Path) -> bool {
    path.ends_with("large") || path.ends_with("large again")
}

impl Estate {
    pub(super) fn new(setup: Setup, ending: Ending) -> Self {
        let (rack, stack) = setup.format().unwrap();
        let (naming, root, caller) = (stack.naming(), Inode::ROOT, &Caller::ROOT);
        let directory =
            |parent, name: &str| naming.mkdir(parent, name.as_bytes(), 0o750, caller).unwrap().inode;
        let file = |parent, name: &str, tag, bytes| {
            let inode = naming.create(parent, name.as_bytes(), 0o640, caller).unwrap().inode;
            naming.write(inode, 0, &Operation::pattern(tag, 0, bytes)).unwrap();
            inode
        };
        let (crowd, deep) = (directory(root, "crowd"), directory(directory(root, "outer"), "inner"));
        for index in 0..70 {
            file(crowd, &crowded(index), 100 + index, if index % 10 == 0 { 5000 } else { 48 });
        }
        let large = file(deep, "large", 1, 300_000);
        naming.link(large, root, b"large again").unwrap();
        naming.set_xattr(large, b"user.long", &Operation::pattern(2, 0, 3000), XattrMode::Set).unwrap();
        naming.symlink(deep, b"link", b"../../crowd", caller).unwrap();
        naming.mknod(deep, b"pipe", Kind::Fifo, 0o600, 0, caller).unwrap();
        // It has more ranges than fit one page of the index.
        let comb = file(root, "comb", 3, 0);
        for offset in (0..400 * 8192).step_by(8192) {
            naming.write(comb, offset, &Operation::pattern(3, offset, 16)).unwrap();
        }
        let volume = naming.create_volume(root, b"volume", 0o755, caller).unwrap().inode;
        file(volume, "within", 4, 9000);
        naming.snapshot(root, root, b"snapshot").unwrap();
        naming.write(large, 4096, &Operation::pattern(5, 4096, 8192)).unwrap();
        stack.settle();
        stack.sync().unwrap();
        if ending == Ending::Crashed {
            // Too much to lie within a tree node, and no data, which would end the lag.
            let late = directory(root, "late");
            for index in 0..400 {
                naming.symlink(late, format!("{index}").as_bytes(), b"target", caller).unwrap();
            }
            stack.sync().unwrap();
            for (name, tag) in [("logged first", 6), ("logged second", 7)] {
                naming.fsync(file(root, name, tag, 3000)).unwrap();
            }
        }
        let files = list(&stack);
        match ending {
            Ending::Unmounted => stack.close().unwrap(),
            // Damage to the last record cannot be told from a cut, so nothing that counts is in it.
            Ending::Crashed => naming.fsync(file(root, "logged last", 8, 100)).unwrap(),
        }
        Self { rack: rack.cut().restore_flushed(0), files, ending }
    }

    pub(super) fn copy(&self) -> Rack {
        self.rack.cut().restore_flushed(0)
    }

    /// Holds that no file has wrong contents under its own name, and that `lost` accounts for every
    /// difference. Files below `skipped` are not looked for.
    pub(super) fn assert_accounted_for(
        &self,
        found: &Listing,
        (lost, moved): (&[Finding], &[Finding]),
        skipped: &str,
    ) {
        let says =
            |words: &str| lost.iter().any(|finding| finding.path.is_none() && finding.what.contains(words));
        let names = |findings: &[Finding], path: &Path| {
            findings.iter().any(|finding| finding.path.as_deref() == Some(path))
        };
        for (path, item) in
            self.files.iter().filter(|(path, _)| skipped.is_empty() || !path.starts_with(skipped))
        {
            let is_late = path.starts_with("late") || path.to_string_lossy().starts_with("logged");
            let is_told = names(lost, path) || (is_late && (says("intent log") || says("slowest tier")));
            match found.get(path) {
                Some(other) => {
                    assert!(
                        (other.kind, &other.contents) == (item.kind, &item.contents),
                        "{path:?} has changed"
                    );
                    // Attributes belong to the file, and their loss is told for one of its names.
                    let is_told = is_told
                        || (is_large(path)
                            && lost.iter().filter_map(|loss| loss.path.as_deref()).any(is_large));
                    assert!(other == item || is_told, "{path:?} has other attributes: {lost:#?}");
                }
                None => {
                    let is_moved = |path: &Path| {
                        moved.iter().any(|finding| finding.kept_as.is_some() && names(moved, path))
                    };
                    let is_implied = path.ancestors().any(|above| names(lost, above) || is_moved(above));
                    assert!(is_told || is_implied, "{path:?} is gone without a word: {lost:#?} {moved:#?}");
                }
            }
        }
    }
}
