//! Each kind of damage is planted, and reported.

use loris_interface::{FileType, Files, Hint, NewFile, Transactions};
use loris_naming::{Caller, Inode, RenameMode, XattrMode};

use crate::fixture::{Fixture, ROOT};

const RECORD: &[u8] = b"p";

/// Runs `plant` on a pool that holds the file `d/f`.
#[track_caller]
fn reports(expected: &str, plant: impl FnOnce(&Fixture, Inode, Inode)) {
    let mut pool = Fixture::new();
    pool.sound = false;
    let directory = pool.directory(ROOT, "d");
    plant(&pool, directory, pool.file(directory, "f", b"x"));
    let problems = pool.problems();
    assert!(problems.iter().any(|problem| problem.contains(expected)), "{problems:?}");
}

/// Runs `operation`, and then undoes what it did to one attribute.
fn losing<T>(pool: &Fixture, inode: Inode, key: &[u8], operation: impl FnOnce() -> T) {
    let before = pool.files.attribute(inode.file(), key).unwrap();
    operation();
    pool.files.set_attribute(inode.file(), key, before.as_deref()).unwrap();
}

#[test]
fn missing_and_stray_files() {
    reports("does not exist", |pool, _, file| pool.files.delete(file.file()).unwrap());
    reports("no directory leads to it", |pool, _, _| {
        let stray = pool.files.next_file(ROOT.volume()).unwrap();
        pool.files.create(stray, &NewFile::new(FileType::Data)).unwrap();
    });
    reports("listed as deleted", |pool, _, file| {
        pool.hold(file).unwrap();
        losing(pool, file, RECORD, || pool.unlink(pool.resolve("d").unwrap(), b"f").unwrap());
    });
}

#[test]
fn wrong_counts() {
    reports("link count is 1 and should be 2", |pool, _, file| {
        losing(pool, file, RECORD, || pool.link(file, ROOT, b"g").unwrap());
    });
    reports("link count is 2 and should be 1", |pool, _, file| {
        pool.link(file, ROOT, b"g").unwrap();
        losing(pool, file, RECORD, || pool.unlink(ROOT, b"g").unwrap());
    });
    for expected in ["link count is 2 and should be 3", "count of 1 entries"] {
        reports(expected, |pool, directory, _| {
            losing(pool, directory, RECORD, || pool.directory(directory, "e"))
        });
    }
    reports("extended attributes", |pool, _, file| {
        losing(pool, file, RECORD, || pool.set_xattr(file, b"user.a", b"", XattrMode::Set).unwrap());
    });
}

#[test]
fn records_and_entries_that_disagree() {
    reports("another parent or name", |pool, directory, _| {
        losing(pool, directory, Hint::KEY, || {
            pool.rename(ROOT, b"d", ROOT, b"e", RenameMode::Replace).unwrap()
        });
    });
    reports("its entry says File", |pool, _, file| {
        let link = pool.symlink(ROOT, b"l", b"t", &Caller::ROOT).unwrap().inode;
        let record = pool.files.attribute(link.file(), RECORD).unwrap();
        pool.files.set_attribute(file.file(), RECORD, record.as_deref()).unwrap();
    });
    reports("no lookup finds", |pool, directory, _| {
        pool.file(directory, "needle", b"");
        let mut page = [0; 4096];
        pool.files.read(directory.file(), 0, &mut page).unwrap();
        let offset = page.windows(6).position(|window| window == b"needle").unwrap();
        pool.files.write(directory.file(), offset as u64, b"N").unwrap();
    });
}

#[test]
fn bytes_that_do_not_decode() {
    reports("malformed", |pool, _, file| pool.files.set_attribute(file.file(), RECORD, Some(b"?")).unwrap());
    reports("malformed", |pool, directory, _| pool.files.write(directory.file(), 0, &[0xff; 64]).unwrap());
}
