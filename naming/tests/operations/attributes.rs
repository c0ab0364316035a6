//! Modes, owners, times and extended attributes.

use loris_interface::Timestamp;
use loris_naming::{Caller, Changes, NamingOptions, WriteOptions, XattrMode};

use crate::fixture::{Errno, Fixture, ROOT, refused, with};

#[test]
fn times_keep_every_nanosecond_on_both_sides_of_1970() {
    let pool = Fixture::new();
    let file = pool.file(ROOT, "f", b"");
    let early = Timestamp { seconds: -1 << 40, nanoseconds: 999_999_999 };
    let late = Timestamp { seconds: i64::MAX, nanoseconds: 1 };
    let now = pool.wait(1);
    let set = |mtime| {
        pool.set_attributes(file, &with(|to: &mut Changes| (to.atime, to.mtime) = (Some(early), mtime)))
    };
    set(Some(late)).unwrap();
    refused(set(Some(Timestamp { seconds: 0, nanoseconds: 1_000_000_000 })), Errno::INVAL);
    let stat = pool.reopened(NamingOptions::default()).stat(file);
    assert_eq!((stat.atime, stat.mtime, stat.ctime), (early, late, now));
}

#[test]
fn a_setgid_directory_hands_down_its_group_and_the_umask_applies() {
    let pool = Fixture::new();
    pool.set_attributes(ROOT, &with(|to: &mut Changes| (to.gid, to.mode) = (Some(9), Some(0o2777)))).unwrap();
    let mut caller = Caller::new(5, 6);
    caller.umask = 0o027;
    let file = pool.create(ROOT, b"f", 0o666, &caller).unwrap();
    let directory = pool.mkdir(ROOT, b"d", 0o777, &caller).unwrap();
    assert_eq!((file.uid, file.gid, file.mode), (5, 9, 0o640));
    assert_eq!((directory.gid, directory.mode), (9, 0o2750));
}

#[test]
fn a_new_owner_or_an_unprivileged_write_takes_privileges_away() {
    let pool = Fixture::new();
    let file = pool.file(ROOT, "f", b"");
    let chown =
        || assert_eq!(pool.set_attributes(file, &with(|to: &mut Changes| to.uid = Some(1))).unwrap().uid, 1);
    let unprivileged = with(|options: &mut WriteOptions| options.clear_privileges = true);
    let write = || pool.write_with(file, 0, b"x", unprivileged).unwrap();
    for change in [&chown as &dyn Fn(), &write] {
        for (before, after) in [(0o6755, 0o755), (0o6745, 0o2745)] {
            pool.set_attributes(file, &with(|to: &mut Changes| to.mode = Some(before))).unwrap();
            pool.set_xattr(file, b"security.capability", b"all", XattrMode::Create).unwrap();
            pool.write(file, 0, b"root").unwrap();
            assert_eq!(pool.stat(file).mode, before);
            change();
            assert_eq!((pool.stat(file).mode, pool.list_xattrs(file).unwrap().len()), (after, 0));
        }
    }
}

#[test]
fn extended_attributes_are_created_replaced_and_removed() {
    let pool = Fixture::new();
    refused(pool.set_xattr(ROOT, b"user.a", b"", XattrMode::Replace), Errno::NODATA);
    pool.set_xattr(ROOT, b"user.a", b"", XattrMode::Create).unwrap();
    assert_eq!(pool.xattr(ROOT, b"user.a").unwrap(), b"");
    refused(pool.set_xattr(ROOT, b"user.a", b"", XattrMode::Create), Errno::EXIST);
    pool.set_xattr(ROOT, b"user.a", &[7; 65536], XattrMode::Replace).unwrap();
    pool.set_xattr(ROOT, b"trusted.b", b"2", XattrMode::Set).unwrap();
    assert_eq!(pool.list_xattrs(ROOT).unwrap(), [&b"trusted.b"[..], b"user.a"]);
    pool.remove_xattr(ROOT, b"user.a").unwrap();
    refused(pool.xattr(ROOT, b"user.a"), Errno::NODATA);
    refused(pool.remove_xattr(ROOT, b"user.a"), Errno::NODATA);
}

#[test]
fn extended_attributes_stop_at_their_limits() {
    let pool = Fixture::new();
    let set = |name: &str, value: &[u8]| pool.set_xattr(ROOT, name.as_bytes(), value, XattrMode::Set);
    refused(set("user.a", &[0; 65537]), Errno::TOOBIG);
    refused(set(&format!("user.{:0251}", 0), b""), Errno::RANGE);
    refused(set("other.a", b""), Errno::OPNOTSUPP);
    refused(set("user.", b""), Errno::INVAL);
    (0..256).for_each(|index| set(&format!("user.{index:0250}"), b"").unwrap());
    refused(set("user.a", b""), Errno::NOSPC);
    let link = pool.symlink(ROOT, b"l", b"t", &Caller::ROOT).unwrap().inode;
    refused(pool.set_xattr(link, b"user.a", b"", XattrMode::Set), Errno::PERM);
}
