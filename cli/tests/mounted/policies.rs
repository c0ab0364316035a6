//! Each policy puts data where it should.

use std::fs::File;

use crate::disks::Batch;
use crate::fixture::{MIB, Pool, QUIET, eventually, refuse};

const FILE_BYTES: u64 = 32 << 10;
const BATCH_BYTES: u64 = 4 * FILE_BYTES;

fn small_files(pool: &Pool, name: &'static str) -> Batch {
    Batch::write(pool, name, 4, FILE_BYTES)
}

/// Reads `batch` past every cache, again and again, until its bytes on the two tiers are as wanted.
#[track_caller]
pub(crate) fn read_until(pool: &Pool, batch: &Batch, name: &str, wanted: impl Fn([u64; 2]) -> bool) {
    eventually("reading has moved the files", || {
        pool.remount();
        batch.verify(pool);
        (0..20).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(20));
            wanted(pool.placed(name))
        })
    });
}

#[test]
fn new_files_start_where_each_policy_says() {
    let Some(pool) = Pool::formatted("") else { return };
    pool.mount(QUIET);
    let (ssd, hdd, both) = ([BATCH_BYTES, 0], [0, BATCH_BYTES], [BATCH_BYTES; 2]);
    for (policy, expected) in [
        ("hdd-only", hdd),
        ("hot-dst", hdd),
        ("hot-dst-interval", hdd),
        ("cache", hdd),
        ("cache-interval", hdd),
        ("cache-read-only", hdd),
        ("hro", hdd),
        ("ssd-only", ssd),
        ("cold-dst-plain", ssd),
        ("cold-dst", ssd),
        ("cold-dst-cleaner", ssd),
        ("cache-writeback", ssd),
        ("hystor", ssd),
        ("mirror-sync", both),
    ] {
        pool.sh(&format!("mkdir {policy}; $LORIS policy set {policy} {policy}"));
        small_files(&pool, policy);
        assert_eq!(pool.placed(policy), expected, "{policy}");
    }
    pool.sh("for policy in stripe measured pass; do mkdir $policy; $LORIS policy set $policy $policy; done");
    for policy in ["stripe", "measured"] {
        Batch::write(&pool, policy, 1, MIB);
        assert_eq!(pool.placed(policy), [MIB / 2; 2], "{policy}");
    }
    pool.unmount();
    pool.mount("");
    pool.ok("policy set pass pass:lag=1s");
    small_files(&pool, "pass");
    eventually("the mirror has caught up", || pool.placed("pass") == both);
    pool.unmount_and_check();
}

#[test]
fn reading_moves_a_file_up_or_copies_it_as_the_policy_says() {
    let (moved, copied) = ([BATCH_BYTES, 0], [BATCH_BYTES; 2]);
    for (policy, expected) in [
        ("hot-dst", moved),
        ("hot-dst-interval:interval=100ms", moved),
        ("cold-dst", moved),
        ("cold-dst-cleaner", moved),
        ("cache", copied),
        ("cache-interval:interval=100ms", copied),
    ] {
        let Some(pool) = Pool::mounted(policy) else { return };
        let files = small_files(&pool, "files");
        pool.ok("move files --to hdd");
        read_until(&pool, &files, "files", |placed| placed == expected);
        assert!(pool.json("where files/0")["last_move"].is_string(), "{policy}");
    }
}

#[test]
fn cold_files_make_room_for_new_ones() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=32M --hdd hdd.img=256M --policy cold-dst") else {
        return;
    };
    pool.mount("cache=4M");
    // Files of one size have one heat, so that the oldest is the coldest.
    let old = Batch::write(&pool, "old", 1, MIB / 2);
    assert_eq!(pool.placed("old"), [MIB / 2, 0]);
    let new = Batch::write(&pool, "new", 80, MIB / 2);
    eventually("the old files have gone down", || pool.placed("old") == [0, MIB / 2]);
    pool.remount();
    old.verify(&pool);
    new.verify(&pool);
}

#[test]
fn a_file_that_outgrows_the_sieve_goes_down() {
    let Some(pool) = Pool::mounted("cold-dst:sieve=64K") else { return };
    pool.sh("head -c 32K /dev/zero >file");
    assert_eq!(pool.placed("file"), [32 << 10, 0]);
    pool.sh("head -c 96K /dev/zero >>file");
    eventually("it has gone down", || pool.placed("file") == [0, 128 << 10]);
}

#[test]
fn in_quiet_hours_only_the_user_moves_anything() {
    let Some(pool) = Pool::mounted("hot-dst") else { return };
    let (files, by_hand) = (small_files(&pool, "files"), small_files(&pool, "by-hand"));
    pool.unmount();
    pool.mount(QUIET);
    eventually("the quiet has begun", || pool.json("status .")["quiet_hours"] == true);
    files.verify(&pool);
    pool.ok("move by-hand --to ssd");
    eventually("a second has passed", || pool.json("status .")["uptime_s"].as_f64().unwrap() > 1.0);
    assert_eq!((pool.placed("files")[0], pool.placed("by-hand")[0]), (0, BATCH_BYTES));
    by_hand.verify(&pool);
}

#[test]
fn a_policy_is_inherited_kept_and_unset() {
    let Some(pool) = Pool::mounted("ssd-only") else { return };
    pool.sh("mkdir -p outer/inner");
    pool.ok("policy set outer hdd-only");
    refuse(&mut pool.inside("policy set outer hdd-onyl"), &["hdd-only"]);
    refuse(&mut pool.inside("policy set outer hot-dst:sieve=lots"), &["sieve"]);
    pool.remount();
    File::create(pool.path("outer/inner/file")).unwrap();
    assert_eq!(pool.ok("policy get outer/inner/file"), "hdd-only\n");
    pool.ok("policy unset outer");
    assert_eq!(pool.json("policy get outer/inner/file")["policy"], "ssd-only");
}

#[test]
fn rules_choose_by_name_type_and_size() {
    let Some(pool) = Pool::mounted("ssd-only") else { return };
    pool.ok("policy rule add . hdd-only --name *.log");
    pool.ok("policy rule add . hdd-only --type video --min-size 64K");
    refuse(&mut pool.inside("policy rule add . hdd-only"), &["--name"]);
    refuse(&mut pool.inside("policy rule add . hdd-onyl --type audio"), &["hdd-only"]);
    refuse(&mut pool.inside("policy rule remove . 3"), &["no rule 3"]);
    pool.remount();
    pool.sh("head -c 8K /dev/zero | tee a.log a.txt >clip.mkv; head -c 128K /dev/zero >film.MKV");
    let on_hdd = ["a.log", "a.txt", "clip.mkv", "film.MKV"].map(|name| pool.placed(name)[1] > 0);
    assert_eq!(on_hdd, [true, false, false, true]);
    assert_eq!(pool.json("policy rule remove . 1")["rules"][0]["size_min"], 65536);
    assert_eq!(pool.json("policy rule list .")["rules"].as_array().unwrap().len(), 1);
}

#[test]
fn the_list_shows_typed_parameters() {
    let Some(pool) = Pool::empty() else { return };
    let listed = pool.ok("policy list hot-dst");
    assert!(listed.contains("sieve=1M") && listed.contains("size") && !listed.contains("hystor"), "{listed}");
    let listed = pool.json("policy list");
    assert!(listed["policies"].as_array().unwrap().iter().any(|policy| policy["name"] == listed["default"]));
    refuse(&mut pool.outside("policy list hystro"), &["hystor"]);
}
