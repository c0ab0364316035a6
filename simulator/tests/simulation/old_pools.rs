//! Pools that earlier versions wrote still open, with everything in them.

use std::fs;
use std::path::Path;

use loris_naming::{Caller, Inode};
use loris_simulator::{Fixture, Operation};
use loris_stack::Stack;

use crate::scene::*;

const DEVICES: [&str; 5] = ["ssd0", "ssd1", "hdd0", "hdd1", "hdd2"];
const REDUNDANT: [Sample; 2] = [
    Sample { path: "mirror/data", bytes: 9000, tag: 4 },
    Sample { path: "parity/data", bytes: 20_000, tag: 5 },
];
const PLAIN: [Sample; 4] = [
    Sample { path: "link", bytes: 30, tag: 1 },
    Sample { path: "snapshot/data", bytes: 9000, tag: 3 },
    Sample { path: "volume/data", bytes: 9000, tag: 8 },
    Sample { path: "logged", bytes: 5000, tag: 9 },
];

fn assert_contents(stack: &Stack) {
    let naming = stack.naming();
    let inode = |path: &str| naming.resolve(path).unwrap();
    assert!(PLAIN.iter().chain(&REDUNDANT).all(|sample| sample.unreadable_blocks(stack) == 0));
    assert_eq!(
        (inode("tiny"), naming.read_link(inode("symlink")).unwrap()),
        (inode("link"), b"tiny".to_vec())
    );
    assert_eq!(naming.xattr(inode("tiny"), b"user.short").unwrap(), Operation::pattern(6, 0, 10));
    assert_eq!(naming.xattr(inode("tiny"), b"user.long").unwrap(), Operation::pattern(7, 0, 6000));
    assert!((0..40).all(|index| naming.resolve(format!("many/{index:0>200}")).is_ok()));
    assert!(naming.resolve("draft").is_err() && naming.check_writable(inode("snapshot")).is_err());

    let mut tail = vec![0; 5000];
    assert_eq!(naming.seek_data(inode("sparse"), 0).unwrap(), 1 << 40);
    assert_eq!(naming.read(inode("sparse"), 1 << 40, &mut tail).unwrap(), 5000);
    assert!(tail == Operation::pattern(2, 1 << 40, 5000));

    assert_eq!(locate(stack, "sparse").pin.as_deref(), Some("ssd"));
    assert_eq!(locate(stack, "mirror/data").redundancy, "mirror:2");
    assert_eq!(naming.statfs(inode("volume")).unwrap().total_bytes, MIB);
    assert_eq!(stack.pool().rules()[0].names, ["*.log"]);
}

#[test]
fn the_fixture_of_each_format_is_sound_opens_takes_changes_and_is_still_redundant() {
    let fixtures = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")).unwrap();
    let names = fixtures.map(|fixture| fixture.unwrap().file_name().into_string().unwrap());
    // Those that the `fixture` example wrote are named by their format alone.
    let formats = names.filter(|name| name.parse::<u32>().is_ok());
    let racks: Vec<_> = formats.map(|name| Fixture(name.leak()).rack(0).unwrap()).collect();
    assert!(!racks.is_empty());
    for rack in racks {
        assert_eq!(problems(&rack), [""; 0]);
        for absent in DEVICES {
            let stack = open_without(&rack.cut().restore_flushed(0), &[absent]).unwrap();
            assert!(REDUNDANT.iter().all(|sample| sample.unreadable_blocks(&stack) == 0), "without {absent}");
        }
        let stack = open_without(&rack, &[]).unwrap();
        assert_contents(&stack);
        stack.naming().mkdir(Inode::ROOT, b"new", 0o755, &Caller::ROOT).unwrap();
        stack.close().unwrap();
        assert_eq!(problems(&rack), [""; 0]);
        assert_contents(&open_without(&rack, &[]).unwrap());
    }
}
