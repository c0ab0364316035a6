//! Access control lists and the modes that go with them.

use loris_naming::{Caller, Changes, XattrMode};

use crate::fixture::{Errno, Fixture, ROOT, refused, with};

const ACCESS: &[u8] = b"system.posix_acl_access";
const DEFAULT: &[u8] = b"system.posix_acl_default";

fn encode(rules: &[(u8, u8)]) -> Vec<u8> {
    let rules = rules.iter().flat_map(|&(tag, permissions)| [tag, 0, permissions, 0, 55, 0, 0, 0]);
    [2, 0, 0, 0].into_iter().chain(rules).collect()
}

/// A list that gives user 55 everything, within `mask`.
fn extended(owner: u8, mask: u8, other: u8) -> Vec<u8> {
    encode(&[(1, owner), (2, 7), (4, 5), (16, mask), (32, other)])
}

#[test]
fn the_mode_and_the_list_follow_each_other() {
    let pool = Fixture::new();
    let file = pool.file(ROOT, "f", b"");
    pool.set_xattr(file, ACCESS, &extended(6, 7, 0), XattrMode::Set).unwrap();
    assert_eq!(pool.stat(file).mode, 0o670);
    pool.set_attributes(file, &with(|to: &mut Changes| to.mode = Some(0o741))).unwrap();
    assert_eq!(pool.xattr(file, ACCESS).unwrap(), extended(7, 4, 1));
    pool.set_xattr(file, ACCESS, &encode(&[(1, 6), (4, 2), (32, 0)]), XattrMode::Set).unwrap();
    assert_eq!(pool.stat(file).mode, 0o620);
    refused(pool.xattr(file, ACCESS), Errno::NODATA);
    pool.remove_xattr(file, ACCESS).unwrap();
}

#[test]
fn a_default_list_is_inherited_in_place_of_the_umask() {
    let pool = Fixture::new();
    pool.set_xattr(ROOT, DEFAULT, &extended(7, 7, 5), XattrMode::Set).unwrap();
    let caller = with(|caller: &mut Caller| caller.umask = 0o077);
    let directory = pool.mkdir(ROOT, b"d", 0o777, &caller).unwrap();
    let file = pool.create(directory.inode, b"f", 0o666, &caller).unwrap();
    assert_eq!((directory.mode, file.mode), (0o775, 0o664));
    assert_eq!(pool.xattr(directory.inode, DEFAULT).unwrap(), extended(7, 7, 5));
    assert_eq!(pool.xattr(file.inode, ACCESS).unwrap(), extended(6, 6, 4));
    refused(pool.xattr(file.inode, DEFAULT), Errno::NODATA);
    let link = pool.symlink(ROOT, b"l", b"t", &caller).unwrap();
    assert_eq!((link.mode, pool.list_xattrs(link.inode).unwrap().len()), (0o777, 0));
}

#[test]
fn a_list_that_makes_no_sense_is_refused() {
    let pool = Fixture::new();
    let file = pool.file(ROOT, "f", b"");
    let without_mask = encode(&[(1, 7), (2, 7), (4, 7), (32, 7)]);
    let out_of_order = encode(&[(4, 7), (1, 7), (32, 7)]);
    for bad in [without_mask, out_of_order, extended(8, 0, 0), extended(7, 7, 7)[..43].to_vec(), vec![1; 4]] {
        refused(pool.set_xattr(file, ACCESS, &bad, XattrMode::Set), Errno::INVAL);
    }
    refused(pool.set_xattr(file, DEFAULT, &extended(7, 7, 7), XattrMode::Set), Errno::ACCESS);
}
