//! Running out of space: the call that finds no room is the one that fails.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use rustix::io::Errno;

use crate::errno;
use crate::fixture::mapping::Mapping;
use crate::fixture::{MIB, Pool, eventually, noise, refuse};

/// A small pool, with the directories `open`, and `capped` which has a quota. Each comes with the error that ends it.
fn small() -> Option<(Pool, [(&'static str, Errno); 2])> {
    let pool = Pool::formatted_with("--ssd ssd.img=16M --hdd hdd.img=32M")?;
    pool.mount("");
    pool.sh("mkdir open; $LORIS volume create capped --quota 6M");
    Some((pool, [("capped", Errno::DQUOT), ("open", Errno::NOSPC)]))
}

/// Appends ever shorter pieces to `file` until not a byte fits. Returns what was accepted, and the last error.
fn fill(mut file: File) -> (Vec<u8>, Errno) {
    let (mut accepted, mut refusal) = (Vec::new(), Errno::INVAL);
    for piece_bytes in [300_000, 5000, 1] {
        refusal = loop {
            let piece = noise(accepted.len() as u64, piece_bytes);
            match file.write(&piece) {
                Ok(count) => accepted.extend(&piece[..count]),
                refused => break errno(refused),
            }
        };
    }
    (accepted, refusal)
}

#[test]
fn every_byte_that_write_accepted_is_there_without_a_sync() {
    let Some((pool, places)) = small() else { return };
    for (place, expected) in places {
        let path = pool.path(place).join("hog");
        let (accepted, refusal) = fill(File::create(&path).unwrap());
        assert_eq!(refusal, expected);
        pool.remount();
        assert!(accepted.len() as u64 > 5 * MIB && fs::read(&path).unwrap() == accepted, "{place}");
    }
    pool.unmount_and_check();
}

#[test]
fn a_shell_that_appends_at_a_quota_fails() {
    let Some((pool, _)) = small() else { return };
    pool.sh("touch capped/record");
    fill(File::create(pool.path("capped/hog")).unwrap());
    assert_eq!(pool.sh("echo line >>capped/record || echo refused; wc -c <capped/record"), "refused\n0\n");
}

#[test]
fn mv_keeps_the_files_that_do_not_fit() {
    let Some((pool, places)) = small() else { return };
    fs::create_dir(pool.beside("photos")).unwrap();
    (0..20).for_each(|seed| fs::write(pool.beside(format!("photos/{seed}")), noise(seed, 3 * MIB)).unwrap());
    for (place, _) in places {
        pool.sh(&format!("if mv ../photos/* {place}; then exit 1; fi"));
    }
    pool.remount();
    for seed in 0..20 {
        let is_in = |place| {
            fs::read(pool.beside(format!("{place}/{seed}"))).is_ok_and(|found| found == noise(seed, 3 * MIB))
        };
        assert!(["photos", "mnt/capped", "mnt/open"].into_iter().any(is_in), "photo {seed} is nowhere");
    }
}

#[test]
fn the_room_of_a_deleted_file_can_be_had_again() {
    let Some((pool, _)) = small() else { return };
    let (accepted, _) = fill(File::create(pool.path("hog")).unwrap());
    fs::remove_file(pool.path("hog")).unwrap();
    pool.await_room(24 * MIB);
    fs::write(pool.path("next"), &accepted[..accepted.len() / 2]).unwrap();
    pool.unmount_and_check();
}

#[test]
fn a_store_without_room_fails_at_msync_is_logged_and_stops_being_shown() {
    let Some((pool, _)) = small() else { return };
    let file = File::create_new(pool.path("capped/mapped")).unwrap();
    file.set_len(MIB).unwrap();
    fill(File::create(pool.path("capped/hog")).unwrap());
    let mut mapping = Mapping::of(&file).unwrap();
    mapping.store(0, b"no room");
    assert!(mapping.sync().is_err());
    assert!(pool.log().contains("/capped/mapped"));
    eventually("the page is dropped", || fs::read(pool.path("capped/mapped")).unwrap() == [0; MIB as usize]);
}

#[test]
fn a_snapshot_or_clone_fails_if_its_own_volume_has_no_room_for_earlier_stores() {
    let Some((pool, _)) = small() else { return };
    let mut mapping = Mapping::of_new(&pool.path("capped/mapped"), MIB);
    fill(File::create(pool.path("capped/hog")).unwrap());
    for copy in ["snapshot", "clone"] {
        mapping.store(0, b"no room");
        refuse(&mut pool.inside(&format!("volume {copy} capped copy")), &["stored through mappings"]);
        assert!(!pool.path("copy").exists());
    }
    mapping.store(0, b"no room");
    pool.ok("volume snapshot . other");
}

#[test]
fn a_refused_write_never_spoils_a_mapped_page_in_silence() {
    let Some((pool, _)) = small() else { return };
    let file = File::create_new(pool.path("capped/mapped")).unwrap();
    file.write_all_at(&[0; 4096], 0).unwrap();
    fill(File::create(pool.path("capped/hog")).unwrap());
    let direct =
        File::options().read(true).custom_flags(libc::O_DIRECT).open(pool.path("capped/mapped")).unwrap();
    for round in 1..=100 {
        let (mut mapping, mut stored) = (Mapping::of(&file).unwrap(), [0]);
        mapping.store(0, &[round]);
        assert_eq!(errno(file.write_all_at(&[b'R'; 500_000], 100)), Errno::DQUOT);
        if round % 2 == 0 {
            file.read_exact_at(&mut [0], 0).unwrap();
        }
        let synced = mapping.sync();
        // A direct read also reports a failed write-back.
        if direct.read_exact_at(&mut stored, 0).is_ok() {
            assert!(synced.is_err() || stored[0] == round, "round {round}: the store is gone");
        }
    }
}
