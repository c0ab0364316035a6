//! A machine without `/dev/fuse`.
//!
//! A new mount namespace keeps every mount that it copies from ending, so this must not run beside
//! the tests that unmount.

mod fixture;

use fixture::{LORIS, Pool, has, is_root, refuse, skip};

#[test]
fn up_names_the_missing_device_and_makes_no_images() {
    let Some(pool) = Pool::empty().filter(|_| is_root() && has("unshare")) else { return };
    if !pool.command("unshare", "--mount true").status().unwrap().success() {
        skip::<()>("it needs mount namespaces");
        return;
    }
    let script = "mount -t tmpfs none /dev; \"$0\" up .";
    refuse(pool.command("unshare", "--mount sh -ec").args([script, LORIS]), &["/dev/fuse", "modprobe"]);
    assert!(!pool.beside("ssd.img").exists());
}
