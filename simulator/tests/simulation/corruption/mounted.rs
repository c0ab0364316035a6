//! While a pool is mounted, a lost page fails the calls that need it, and no others.

use std::path::Path;

use loris_naming::{Allocation, Caller, Changes, Inode, Kind, NamingError, RenameMode, XattrMode};
use rustix::io::Errno;

use super::damage::{Sort, blocks};
use super::estate::{Ending, Estate, list};
use super::repair::repaired;
use crate::scene::*;

#[test]
fn renaming_and_removing_everything_beside_a_lost_page_does_not_halt_the_pool() {
    let estate = Estate::new(setup("hdd-only"), Ending::Unmounted);
    let mut refused = 0;
    for damage in &blocks(&estate)[&Sort::Page] {
        println!("{damage:?}");
        let rack = damage.done_to(&estate);
        let Ok(stack) = open_without(&rack, &[]) else { continue };
        let naming = stack.naming();
        let paths = estate
            .files
            .iter()
            .rev()
            .filter(|(path, _)| !path.starts_with("snapshot") && !path.ends_with("volume"));
        for (path, item) in paths.filter(|(path, _)| path.file_name().is_some()) {
            let name = path.file_name().unwrap().as_encoded_bytes();
            let removed = naming.resolve(path.parent().unwrap()).and_then(|parent| match item.kind {
                Kind::Directory => naming.rmdir(parent, name),
                _ => match naming.rename(parent, name, parent, b"going", RenameMode::NoReplace) {
                    Ok(()) => naming.unlink(parent, b"going"),
                    Err(_) => naming.unlink(parent, name),
                },
            });
            match removed {
                Ok(()) | Err(NamingError::NotEmpty) => {}
                Err(error) if error.errno() == Errno::IO.raw_os_error() => refused += 1,
                Err(error) => panic!("{path:?}: {error}"),
            }
        }
        let made = naming.create(Inode::ROOT, b"new", 0o644, &Caller::ROOT);
        assert!(made.err().is_none_or(|error| error.errno() == Errno::IO.raw_os_error()));
        stack.close().unwrap();
        repaired(&rack);
    }
    assert!(refused > 0);
}

/// Holds that a call has succeeded or given `EIO`, and says which.
fn is_refused<T>(outcome: Result<T, NamingError>) -> bool {
    outcome.inspect_err(|error| assert_eq!(error.errno(), Errno::IO.raw_os_error(), "{error}")).is_err()
}

#[test]
fn changing_files_beside_a_lost_page_does_not_halt_the_pool() {
    let estate = Estate::new(setup("hdd-only"), Ending::Unmounted);
    let mut refused = 0;
    for damage in &blocks(&estate)[&Sort::Page] {
        println!("{damage:?}");
        let rack = damage.done_to(&estate);
        let Ok(stack) = open_without(&rack, &[]) else { continue };
        let naming = stack.naming();
        let source = naming.resolve("outer/inner/large");
        for (path, item) in estate.files.iter().filter(|(path, _)| !path.starts_with("snapshot")) {
            let Ok(inode) = naming.resolve(path) else { continue };
            if item.kind == Kind::Directory {
                refused += usize::from(is_refused(naming.mkdir(inode, b"new", 0o755, &Caller::ROOT)));
            } else if item.kind == Kind::File {
                let size = item.contents.len() as u64;
                for offset in (0..size).step_by(75 * 4096) {
                    refused += usize::from(is_refused(naming.write(inode, offset, &[7; 4096])));
                    is_refused(naming.fallocate(inode, offset + 8192, 8192, Allocation::Punch));
                    is_refused(naming.fallocate(
                        inode,
                        offset + 8192,
                        4096,
                        Allocation::Reserve { keep_size: true },
                    ));
                }
                if let Some(&source) = source.as_ref().ok().filter(|&&source| source != inode && size > 4096)
                {
                    is_refused(naming.copy_range((source, 0), (inode, size / 8192 * 4096), 8192));
                }
                is_refused(naming.set_xattr(inode, b"user.new", &[7; 1100], XattrMode::Set));
                let mut changes = Changes::default();
                changes.size = Some(size / 3);
                is_refused(naming.set_attributes(inode, &changes));
            }
        }
        stack.sync().unwrap();
        assert_eq!(stack.pool().status().read_only, None);
    }
    assert!(refused > 0);
}

#[test]
fn a_name_that_can_be_found_can_be_removed_and_a_repair_does_not_bring_it_back() {
    let estate = Estate::new(setup("hdd-only"), Ending::Unmounted);
    let mut lost = 0;
    for (damage, is_held) in blocks(&estate)[&Sort::Page].iter().zip([false, true].into_iter().cycle()) {
        println!("{damage:?}");
        let rack = damage.done_to(&estate);
        let Ok(stack) = open_without(&rack, &[]) else { continue };
        let (naming, mut removed, lost_before) = (stack.naming(), Vec::new(), lost);
        let is_removable = |path: &Path| !path.starts_with("snapshot") && !path.ends_with("volume");
        for (path, item) in estate.files.iter().rev().filter(|(path, _)| is_removable(path)) {
            let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { continue };
            let (Ok(parent), name) = (naming.resolve(parent), name.as_encoded_bytes()) else { continue };
            let Ok(entries) = naming.read_directory(parent, 0, usize::MAX) else { continue };
            let inode = entries.iter().find(|entry| entry.name == name).unwrap().inode;
            let is_lost = match item.kind {
                Kind::File => naming.read(inode, 0, &mut vec![0; item.contents.len()]).is_err(),
                _ => naming.read_directory(inode, 0, 1).is_err() && item.kind == Kind::Directory,
            };
            lost += usize::from(is_lost);
            let is_held = is_held && naming.hold(inode).is_ok();
            match if item.kind == Kind::Directory {
                naming.rmdir(parent, name)
            } else {
                naming.unlink(parent, name)
            } {
                Ok(()) => removed.push(path),
                // Some of its names still work.
                Err(NamingError::NotEmpty) => {}
                Err(error) => panic!("{path:?}: {error}"),
            }
            naming.release(inode, is_held.into());
        }
        stack.close().unwrap();
        if lost > lost_before {
            repaired(&rack);
            let files = list(&open_without(&rack, &[]).unwrap());
            removed.retain(|path| files.contains_key(*path));
            assert_eq!(removed, [""; 0].map(Path::new));
        }
    }
    assert!(lost > 0);
}
