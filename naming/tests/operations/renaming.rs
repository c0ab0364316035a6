//! The three kinds of rename.

use std::path::Path;

use loris_naming::RenameMode::{Exchange, NoReplace, Replace};

use crate::fixture::{Errno, Fixture, ROOT, refused};

#[test]
fn a_moved_directory_has_a_new_parent() {
    let pool = Fixture::new();
    let (old, new) = (pool.directory(ROOT, "old"), pool.directory(ROOT, "new"));
    let moved = pool.directory(old, "a");
    let file = pool.file(moved, "f", b"");
    let now = pool.wait(1);
    pool.rename(old, b"a", new, b"b", NoReplace).unwrap();
    assert_eq!(pool.lookup(moved, b"..").unwrap().inode, new);
    assert_eq!(pool.path_of(file).unwrap().unwrap(), Path::new("/new/b/f"));
    assert_eq!((pool.stat(old).links, pool.stat(new).links), (2, 3));
    assert_eq!([pool.stat(old).mtime, pool.stat(new).mtime, pool.stat(moved).ctime], [now; 3]);
    assert_ne!(pool.stat(moved).mtime, now);
}

#[test]
fn replacing_frees_the_file_that_had_the_name() {
    let pool = Fixture::new();
    let (new, old) = (pool.file(ROOT, "new", b"new"), pool.file(ROOT, "old", b"old"));
    refused(pool.rename(ROOT, b"new", ROOT, b"old", NoReplace), Errno::EXIST);
    pool.rename(ROOT, b"new", ROOT, b"old", Replace).unwrap();
    assert_eq!((pool.names(ROOT), pool.resolve("old").unwrap()), (vec!["old".into()], new));
    assert!(!pool.exists(old));
    pool.rename(ROOT, b"old", ROOT, b"only", Replace).unwrap();
    assert_eq!(pool.names(ROOT), ["only"]);
}

#[test]
fn two_names_of_one_file_both_stay() {
    let pool = Fixture::new();
    pool.link(pool.file(ROOT, "a", b""), ROOT, b"b").unwrap();
    pool.rename(ROOT, b"a", ROOT, b"b", Replace).unwrap();
    assert_eq!(pool.names(ROOT), ["a", "b"]);
}

#[test]
fn an_exchange_swaps_files_of_any_kind() {
    let pool = Fixture::new();
    let (parent, file) = (pool.directory(ROOT, "p"), pool.file(ROOT, "f", b""));
    let directory = pool.directory(parent, "d");
    refused(pool.rename(ROOT, b"f", parent, b"absent", Exchange), Errno::NOENT);
    pool.rename(ROOT, b"f", parent, b"d", Exchange).unwrap();
    assert_eq!((pool.resolve("f").unwrap(), pool.resolve("p/d").unwrap()), (directory, file));
    assert_eq!((pool.stat(ROOT).links, pool.stat(parent).links), (4, 2));
}

#[test]
fn what_would_break_the_tree_is_refused() {
    let pool = Fixture::new();
    let upper = pool.directory(ROOT, "upper");
    let lower = pool.directory(upper, "lower");
    pool.file(lower, "f", b"");
    pool.directory(ROOT, "empty");
    refused(pool.rename(ROOT, b"upper", lower, b"x", Replace), Errno::INVAL);
    refused(pool.rename(lower, b"f", ROOT, b"upper", Exchange), Errno::INVAL);
    refused(pool.rename(upper, b"lower", ROOT, b"upper", Replace), Errno::NOTEMPTY);
    refused(pool.rename(lower, b"f", ROOT, b"empty", Replace), Errno::ISDIR);
    refused(pool.rename(ROOT, b"empty", lower, b"f", Replace), Errno::NOTDIR);
    refused(pool.rename(ROOT, b"absent", ROOT, b"x", Replace), Errno::NOENT);
    pool.rename(upper, b"lower", ROOT, b"empty", Replace).unwrap();
    assert_eq!(pool.names(pool.resolve("empty").unwrap()), ["f"]);
}
