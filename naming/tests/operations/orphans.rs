//! Files that are open and have no name.

use loris_interface::Progress;
use loris_naming::{Caller, NamingOptions, RenameMode};

use crate::fixture::{Errno, Fixture, ROOT, refused, with};

#[test]
fn a_deleted_file_works_until_its_last_release() {
    let pool = Fixture::new();
    let file = pool.file(ROOT, "f", b"still");
    pool.hold(file).unwrap();
    pool.hold(file).unwrap();
    pool.file(ROOT, "g", b"");
    pool.rename(ROOT, b"g", ROOT, b"f", RenameMode::Replace).unwrap();
    pool.release(file, 1);
    pool.append(file, b" here").unwrap();
    assert_eq!((pool.contents(file), pool.stat(file).links), (b"still here".to_vec(), 0));
    assert_eq!(pool.problems(), [""; 0]);
    pool.release(file, 1);
    assert!(!pool.exists(file));
}

#[test]
fn a_removed_directory_takes_no_names() {
    let pool = Fixture::new();
    let directory = pool.hold(pool.directory(ROOT, "d")).unwrap().inode;
    pool.rmdir(ROOT, b"d").unwrap();
    pool.directory(ROOT, "e");
    refused(pool.create(directory, b"f", 0, &Caller::ROOT), Errno::NOENT);
    refused(pool.rename(ROOT, b"e", directory, b"e", RenameMode::Replace), Errno::NOENT);
    pool.release_all();
    assert!(!pool.exists(directory));
}

#[test]
fn a_temporary_file_lasts_only_if_it_is_linked() {
    let pool = Fixture::new();
    let [kept, dropped] = [(); 2].map(|()| pool.tmpfile(ROOT, 0o600, &Caller::ROOT).unwrap().inode);
    assert_eq!(pool.link(kept, ROOT, b"kept").unwrap().links, 1);
    pool.release_all();
    assert_eq!((pool.exists(kept), pool.exists(dropped)), (true, false));
    assert_eq!(pool.path_of(kept).unwrap().unwrap().as_os_str(), "/kept");
}

#[test]
fn those_left_by_a_crash_are_freed_unless_the_pool_is_read_only() {
    let pool = Fixture::new();
    let files: Vec<_> = (0..1500).map(|_| pool.tmpfile(ROOT, 0, &Caller::ROOT).unwrap().inode).collect();
    assert!(pool.reopened(with(|options: &mut NamingOptions| options.read_only = true)).exists(files[0]));
    let after = pool.reopened(NamingOptions::default());
    assert!(!after.exists(files[0]));
    let open = after.tmpfile(ROOT, 0, &Caller::ROOT).unwrap().inode;
    while after.step() == Progress::Worked {}
    assert!(after.exists(open) && !files.iter().any(|&file| after.exists(file)));
}

#[test]
fn a_snapshot_keeps_them_out_of_sight_and_a_clone_frees_them() {
    let pool = Fixture::new();
    pool.tmpfile(ROOT, 0, &Caller::ROOT).unwrap();
    let snapshot = pool.snapshot(ROOT, ROOT, b"snapshot").unwrap().inode;
    let clone = pool.clone_volume(snapshot, ROOT, b"clone").unwrap().inode;
    while pool.step() == Progress::Worked {}
    assert_eq!(pool.names(snapshot), [""; 0]);
    assert_eq!(pool.statfs(clone).unwrap().files + 1, pool.statfs(snapshot).unwrap().files);
}
