//! Entry points for fuzzers. Whatever the bytes, they return.

use std::ops::ControlFlow;

use loris_interface::conformance::MemoryFiles;
use loris_interface::{FileNumber, FileType, Files, NewFile, Timestamp, VolumeId};

use crate::acl::Acl;
use crate::directory::{Directory, HashKey, Link};
use crate::ledger::{self, Ledger};
use crate::record::Record;
use crate::tree::Tree;
use crate::{Caller, Inode, Kind};

/// Takes `bytes` as the pages of a directory and of a ledger, and reads and edits both.
pub fn directory(bytes: &[u8]) {
    let (files, file) = (MemoryFiles::new(), ledger::file(VolumeId::FIRST));
    let mut pages = bytes.to_vec();
    pages.resize(bytes.len().next_multiple_of(loris_btree::PAGE_BYTES), 0);
    let _ = files.create_volume(file.volume);
    files.create(file, &NewFile::new(FileType::Metadata)).expect("the volume is empty");
    files.write(file, 0, &pages).expect("memory has room");

    let now = Timestamp::default();
    let record = Record { entries: u64::MAX, ..Record::new(Kind::Directory, 0, &Caller::ROOT, now) };
    let mut directory = Directory { inode: Inode::ROOT, record, tree: Tree::new(&files, file) };
    let _ = loris_btree::check(&directory.tree);
    let mut links = Vec::new();
    let _ = directory.scan(0, |link, _| {
        links.push(link);
        ControlFlow::Continue(())
    });
    for length in [1, 100, 254, 255] {
        let bytes = vec![b'n'; length];
        let name = HashKey([0; 32]).name(&bytes).expect("the name is valid");
        if let Ok(cookie) = directory.vacancy(name) {
            let _ = directory.insert(name, Link { inode: Inode(9), kind: Kind::File, cookie }, now);
        }
    }
    for link in links.into_iter().take(256) {
        let _ = directory.remove(link, now);
    }

    let mut ledger = Ledger::new(&files, file.volume);
    let _ = ledger.volumes();
    let _ = ledger.add_orphan(Inode(9));
    for inode in ledger.orphans(FileNumber::FIRST, 256).unwrap_or_default() {
        let _ = ledger.remove_orphan(inode);
    }
}

/// Takes `bytes` as an inode record, an ACL and a header. What decodes must encode to its equal.
pub fn attributes(bytes: &[u8]) {
    if let Ok(record) = Record::decode(bytes) {
        assert_eq!(Record::decode(record.encode(&mut [0; Record::BYTES_MAX])).ok(), Some(record));
    }
    if let Ok(Some(mut acl)) = Acl::decode(bytes) {
        assert_eq!(acl.encode(), bytes);
        acl.set_mode(0o642);
        assert_eq!(acl.mode(), 0o642);
    }
    if let Ok(key) = ledger::decode_header(bytes) {
        assert_eq!(ledger::encode_header(&key), bytes);
    }
}
