//! Policies, rules and pins are inherited.

use loris_interface::{FileType, Files, Hint, VolumeId};
use loris_logical::plugin::Tier;
use loris_logical::{Rule, Setting};

use crate::rig::{MIB, Rig, bytes};

#[test]
fn a_file_takes_its_own_policy_then_a_rules_then_its_directorys() {
    let mut rig = Rig::format(&[&[16], &[16]], "slow", "single");
    let top = rig.create(FileType::Metadata, None, "");
    let outer = rig.create(FileType::Metadata, Some(top), "outer");
    let inner = rig.create(FileType::Metadata, Some(outer), "inner");
    let files = ["a.txt", "b.LOG", "c.log"].map(|name| rig.create(FileType::Data, Some(inner), name));
    let mut rule = Rule::default();
    (rule.policy, rule.names) = ("slow".to_owned(), vec!["*.log".to_owned()]);
    rig.pool.set_rules(vec![rule]).unwrap();
    for file in [outer, files[2]] {
        rig.pool.set(file, Setting::Policy(Some("fast".to_owned()))).unwrap();
    }
    rig.close();
    rig.open_without(&[], false).unwrap();
    files.iter().for_each(|&file| rig.pool.write(file, 0, b"data").unwrap());
    assert_eq!(files.map(|file| rig.bytes_by_tier(file)), [[4, 0], [0, 4], [4, 0]]);
}

#[test]
fn a_directory_renamed_below_a_pin_rises_and_pushes_others_out() {
    let rig = Rig::format(&[&[16], &[48]], "fast", "single");
    let top = rig.create(FileType::Metadata, None, "");
    let [pinned, moved] = ["pinned", "moved"].map(|name| rig.create(FileType::Metadata, Some(top), name));
    let hog = rig.put(&bytes(1, 16 * MIB));
    let file = rig.create(FileType::Data, Some(moved), "file");
    rig.pool.write(file, 0, &bytes(2, 6 * MIB)).unwrap();
    rig.pool.set(pinned, Setting::Pin(Tier(0))).unwrap();
    rig.settle();
    assert!(rig.bytes_by_tier(file)[0] < 6 * MIB);
    let hint = Hint { parent: pinned, name: b"moved".to_vec() };
    rig.pool.set_attribute(moved, Hint::KEY, Some(&hint.encode(VolumeId::FIRST))).unwrap();
    rig.settle();
    assert_eq!(rig.bytes_by_tier(file)[0], 6 * MIB);
    assert!(rig.holds(hog, &bytes(1, 16 * MIB)));
    assert!(rig.pool.move_step(file, 0, Some(Tier(1))).is_err());
    rig.assert_sound();
}
