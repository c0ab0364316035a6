//! Where a device has lost inodes, the ids that had none yet make sound files.

use loris_naming::{Caller, Inode};
use loris_stack::Stack;

use super::damage::{Sort, blocks};
use super::estate::{Ending, Estate};
use super::repair::repaired;
use crate::scene::*;

#[test]
fn directories_and_volumes_that_are_made_after_a_repair_can_be_copied_to_a_new_replica() {
    let estate = Estate::new(setup("hdd-only"), Ending::Unmounted);
    for damage in &blocks(&estate)[&Sort::Node] {
        let damage = damage.clone().only_on("hdd0");
        if damage.0.is_empty() {
            continue;
        }
        println!("{damage:?}");
        let rack = damage.done_to(&estate);
        repaired(&rack);
        let stack = open_without(&rack, &[]).unwrap();
        let (naming, caller) = (stack.naming(), &Caller::ROOT);
        let volume = naming.create_volume(Inode::ROOT, b"new volume", 0o755, caller).unwrap().inode;
        for parent in [Inode::ROOT, volume] {
            let directory = naming.mkdir(parent, b"new", 0o755, caller).unwrap().inode;
            naming.symlink(directory, b"link", b"target", caller).unwrap();
        }
        stack.close().unwrap();
        assert_eq!(Stack::check(devices_without(&rack, &[]), &options()).unwrap(), []);

        // The SSD comes back stale, and its replica is filled from that of the HDD.
        let stack = open_without(&rack, &["ssd0"]).unwrap();
        stack.naming().mkdir(Inode::ROOT, b"alone", 0o755, caller).unwrap();
        stack.close().unwrap();
        let stack = open_without(&rack, &[]).unwrap();
        stack.settle();
        stack.close().unwrap();
        assert_eq!(Stack::check(devices_without(&rack, &[]), &options()).unwrap(), []);
        open_without(&rack, &["hdd0"]).unwrap().naming().resolve("new volume/new/link").unwrap();
    }
}
