//! A rescue copies what can be verified from any devices, and lists the rest.

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use loris_naming::{Caller, Inode, Kind};
use loris_simulator::{Operation, Rack};
use loris_stack::{RescueOptions, RescueReport, Stack, unwatched};

use super::damage::{Damage, cases, vitals};
use super::estate::{Ending, Estate, Item, Listing};
use crate::scene::*;

/// A destination that is removed when the test is done with it.
struct Destination(PathBuf);

impl Destination {
    fn new() -> Self {
        let test = std::thread::current().name().unwrap().replace(':', "-");
        Self(Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{test}-{}", std::process::id())))
    }

    fn rescue(&self, rack: &Rack, absent: &[&str], snapshots: bool) -> RescueReport {
        let (mut wanted, before) = (RescueOptions::default(), rack.requests());
        wanted.snapshots = snapshots;
        let report =
            Stack::rescue(devices_without(rack, absent), &options(), (&self.0, wanted), &mut unwatched);
        assert_eq!(rack.requests(), before, "a rescue wrote to a device");
        report.unwrap()
    }

    fn list(&self) -> Listing {
        let (mut listing, mut pending) = (Listing::new(), vec![PathBuf::new()]);
        while let Some(relative) = pending.pop() {
            let path = self.0.join(&relative);
            let metadata = path.symlink_metadata().unwrap();
            let (kind, contents) = if metadata.is_dir() {
                pending
                    .extend(path.read_dir().unwrap().map(|entry| relative.join(entry.unwrap().file_name())));
                (Kind::Directory, Vec::new())
            } else if metadata.is_symlink() {
                (Kind::Symlink, path.read_link().unwrap().into_os_string().into_vec())
            } else if metadata.is_file() {
                (Kind::File, std::fs::read(&path).unwrap())
            } else {
                (Kind::Fifo, Vec::new())
            };
            let mut value = vec![0; 65536];
            let length = rustix::fs::lgetxattr(&path, "user.long", &mut value[..]).ok();
            let xattrs =
                length.map(|length| (b"user.long".to_vec(), value[..length].to_vec())).into_iter().collect();
            listing.insert(relative, Item { kind, contents, mode: metadata.mode() as u16 & 0o7777, xattrs });
        }
        listing
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

#[test]
fn a_sound_pool_is_copied_with_its_log_its_links_and_its_holes() {
    let (estate, to) = (Estate::new(setup("hdd-only"), Ending::Crashed), Destination::new());
    let report = to.rescue(&estate.copy(), &[], false);
    assert_eq!(report.missing, []);
    assert!(
        report.notes.iter().any(|note| note.what.contains("--snapshots")) && !to.0.join("snapshot").exists()
    );
    estate.assert_accounted_for(&to.list(), (&[], &[]), "snapshot");
    let metadata = |path| to.0.join(path).metadata().unwrap();
    assert_eq!(metadata("large again").ino(), metadata("outer/inner/large").ino());
    assert!(metadata("comb").blocks() * 512 < metadata("comb").len() * 3 / 4);

    let again = Stack::rescue(
        devices_without(&estate.copy(), &[]),
        &options(),
        (&to.0, RescueOptions::default()),
        &mut unwatched,
    );
    assert!(again.is_err_and(|error| error.to_string().contains("not empty")));
}

#[test]
fn whichever_block_is_lost_all_that_is_missing_is_listed() {
    for ending in [Ending::Unmounted, Ending::Crashed] {
        let estate = Estate::new(setup("hdd-only"), ending);
        for (index, (what, damage)) in [vitals(&estate), cases(&estate, 1)].concat().into_iter().enumerate() {
            println!("{ending:?}, {what}: {damage:?}");
            let (to, snapshots) = (Destination::new(), index % 2 == 0);
            let report = to.rescue(&damage.done_to(&estate), &[], snapshots);
            let skipped = if snapshots { "" } else { "snapshot" };
            estate.assert_accounted_for(&to.list(), (&report.missing, &report.notes), skipped);
        }
    }
}

#[test]
fn a_file_with_a_lost_block_is_copied_under_a_name_that_says_so() {
    let (estate, to) = (Estate::new(setup("hdd-only"), Ending::Unmounted), Destination::new());
    let rack = Damage::wherever(&estate.copy(), &Operation::pattern(1, 40_960, 32)).done_to(&estate);
    let missing = to.rescue(&rack, &[], false).missing;
    assert_eq!(missing.len(), 2, "one for each name");
    for finding in missing {
        let (path, kept_as) = (finding.path.unwrap(), finding.kept_as.unwrap());
        assert_eq!(kept_as, path.with_extension("incomplete"));
        assert_eq!(finding.ranges, std::slice::from_ref(&(40_960..45_056)));
        let mut rest = estate.files[&path].contents.clone();
        rest[40_960..45_056].fill(0);
        assert!(std::fs::read(to.0.join(kept_as)).unwrap() == rest && !to.0.join(path).exists());
    }
}

#[test]
fn any_subset_of_the_devices_gives_what_it_has() {
    let estate = Estate::new(setup_with("hdd-only", "single", 1, 3), Ending::Unmounted);
    let names = ["ssd0", "hdd0", "hdd1", "hdd2"];
    let mut numbered = 0;
    for subset in 0..15 {
        let absent: Vec<_> = (0..4).filter(|bit| subset >> bit & 1 == 1).map(|bit| names[bit]).collect();
        println!("without {absent:?}");
        let to = Destination::new();
        let (report, files) = (to.rescue(&estate.copy(), &absent, false), to.list());
        if report.missing.first().is_some_and(|first| first.what.contains("by number")) {
            numbered += 1;
        } else {
            estate.assert_accounted_for(&files, (&report.missing, &report.notes), "snapshot");
        }
    }
    assert_eq!(numbered, 1, "one disk has no replica");
}

#[test]
fn without_any_metadata_the_data_comes_out_by_number_and_once() {
    let mut setup = setup("hdd-only");
    setup.devices = vec![("ssd", SMALL), ("hdd", 2 * SMALL), ("hdd", 2 * SMALL), ("hdd", 2 * SMALL)];
    let (rack, stack) = setup.format().unwrap();
    for tag in 1..=9 {
        let file =
            stack.naming().create(Inode::ROOT, &[b'0' + tag as u8], 0o644, &Caller::ROOT).unwrap().inode;
        stack.naming().write(file, 0, &Operation::pattern(tag, 0, 400_000)).unwrap();
        stack.sync().unwrap();
    }
    stack.naming().snapshot(Inode::ROOT, Inode::ROOT, b"snapshot").unwrap();
    stack.close().unwrap();
    let (holders, others): (Vec<_>, Vec<_>) =
        stack.pool().status().devices.into_iter().partition(|device| device.holds_metadata);
    let held = (1..=9)
        .filter(|&tag| !rack.device(&others[0].name).unwrap().find(&Operation::marker(tag)).is_empty());
    let expected: Vec<_> =
        held.map(|tag| [Operation::pattern(tag, 0, 400_000), vec![0; 1408]].concat()).collect();

    let to = Destination::new();
    let report = to.rescue(&rack, &holders.iter().map(|device| &*device.name).collect::<Vec<_>>(), false);
    assert!(report.missing.len() == 1 && report.missing[0].what.contains("exact sizes are unknown"));
    let found: Vec<_> =
        to.list().into_values().filter(|item| item.kind == Kind::File).map(|item| item.contents).collect();
    assert!(
        !found.is_empty()
            && found.len() == expected.len()
            && found.iter().all(|file| expected.contains(file))
    );
}

#[test]
fn both_halves_of_a_pool_that_has_diverged_are_copied() {
    let estate = Estate::new(setup_with("ssd-only", "mirror", 1, 1), Ending::Unmounted);
    let (rack, to) = (estate.copy(), Destination::new());
    for absent in ["ssd0", "hdd0"] {
        let stack = open_without(&rack, &[absent]).unwrap();
        stack
            .naming()
            .create(Inode::ROOT, format!("without {absent}").as_bytes(), 0o644, &Caller::ROOT)
            .unwrap();
        stack.close().unwrap();
    }
    assert!(open_without(&rack, &[]).is_err());
    assert_eq!(to.rescue(&rack, &[], false).missing, []);
    let files = to.list();
    estate.assert_accounted_for(&files, (&[], &[]), "snapshot");
    let count = |name: &str| files.keys().filter(|path| path.ends_with(name)).count();
    assert_eq!(["without ssd0", "without hdd0", "comb"].map(count), [1, 1, 2]);
}

#[test]
fn no_name_in_the_pool_leads_outside_or_is_overwritten() {
    let ((rack, stack), to) = (setup_with("hdd-only", "single", 1, 1).format().unwrap(), Destination::new());
    let (naming, outside) = (stack.naming(), to.0.with_extension("outside"));
    for (name, tag) in [("file", 1), ("file.incomplete", 2)] {
        let file = naming.create(Inode::ROOT, name.as_bytes(), 0o644, &Caller::ROOT).unwrap().inode;
        naming.write(file, 0, &Operation::pattern(tag, 0, 20_000)).unwrap();
    }
    for name in ["file.1.incomplete", "lost+found"] {
        naming.symlink(Inode::ROOT, name.as_bytes(), outside.as_os_str().as_bytes(), &Caller::ROOT).unwrap();
    }
    stack.close().unwrap();
    let hdd = rack.device("hdd0").unwrap();
    hdd.flip_bit(hdd.find(&Operation::marker(1))[0]);
    let missing = to.rescue(&rack, &[], false).missing;
    assert_eq!(
        missing.iter().map(|finding| finding.kept_as.clone().unwrap()).collect::<Vec<_>>(),
        [Path::new("file.2.incomplete")]
    );
    assert!(std::fs::read(to.0.join("file.incomplete")).unwrap() == Operation::pattern(2, 0, 20_000));
    assert!(!outside.exists());
}
