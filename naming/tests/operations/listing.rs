//! Reading large directories.

use std::collections::BTreeSet;

use crate::fixture::{Fixture, ROOT};

#[test]
fn a_listing_shows_each_lasting_name_once_while_others_come_and_go() {
    let pool = Fixture::new();
    for index in 0..1000 {
        pool.file(ROOT, &format!("lasting {index}"), b"");
        pool.file(ROOT, &format!("passing {index}"), b"");
    }
    let (mut seen, mut cookie) = (BTreeSet::new(), 0);
    for round in 0.. {
        let entries = pool.read_directory(ROOT, cookie, 7).unwrap();
        let Some(last) = entries.last() else { break };
        cookie = last.cookie;
        // Among those removed is often the very entry that the cookie came from.
        for entry in entries {
            if entry.name.starts_with(b"passing") {
                pool.unlink(ROOT, &entry.name).unwrap();
            }
            assert!(seen.insert(entry.name));
        }
        pool.file(ROOT, &format!("new {round}"), b"");
    }
    assert_eq!(seen.iter().filter(|name| name.starts_with(b"lasting")).count(), 1000);
}

#[test]
fn a_lookup_reads_one_path_of_a_large_directory() {
    let pool = Fixture::new();
    let file = (0..10_000).map(|index| pool.file(ROOT, &index.to_string(), b"")).last().unwrap();
    pool.files.take_traffic();
    assert_eq!(pool.lookup(ROOT, b"9999").unwrap().inode, file);
    assert!(pool.files.take_traffic().reads <= 3);
}

#[test]
fn a_directory_that_shrinks_gives_its_pages_back_and_can_grow_again() {
    let pool = Fixture::new();
    let names: Vec<_> = (0..1000).map(|index| format!("{index:0200}")).collect();
    pool.file(ROOT, "lasting", b"");
    for _ in 0..2 {
        for name in &names {
            pool.file(ROOT, name, b"");
        }
        assert!(pool.stat(ROOT).allocated_bytes > 200_000);
        names.iter().for_each(|name| pool.unlink(ROOT, name.as_bytes()).unwrap());
        assert_eq!(pool.stat(ROOT).allocated_bytes, 2 * 4096, "the root and the list of free pages");
    }
}
