//! `where`, `move` and `pin`.

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use crate::disks::Batch;
use crate::fixture::{MIB, Pool, Process, eventually, refuse, succeed};

#[test]
fn a_move_takes_a_whole_tree_and_where_shows_it() {
    let Some(pool) = Pool::mounted("ssd-only") else { return };
    let files = Batch::write(&pool, "top/below", 3, MIB);
    assert_eq!(pool.json("move top --to hdd")["copied_bytes"], 3 * MIB);
    assert_eq!(pool.placed("top"), [0, 3 * MIB]);
    let shown = pool.ok("where top/below/1");
    assert!(
        ["hdd.img", "1.0 MiB", "ssd-only", "last move"].iter().all(|word| shown.contains(word)),
        "{shown}"
    );
    refuse(&mut pool.inside("move top --to tape"), &["tape", "ssd", "hdd"]);
    refuse(&mut pool.inside("move absent --to hdd"), &["absent", "No such file"]);
    files.verify(&pool);
}

#[test]
fn pages_that_the_kernel_still_holds_are_counted_and_moved() {
    let Some(pool) = Pool::mounted("ssd-only") else { return };
    fs::create_dir(pool.path("dir")).unwrap();
    let mut writer = pool.command("tee", "mnt/dir/open");
    let mut writer = Process(writer.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap());
    writer.0.stdin.as_mut().unwrap().write_all(&vec![1; 20 * MIB as usize]).unwrap();
    eventually("it is written", || {
        pool.path("dir/open").metadata().is_ok_and(|found| found.len() == 20 * MIB)
    });
    pool.ok("move dir --to hdd");
    assert_eq!(pool.placed("dir"), [0, 20 * MIB]);
}

#[test]
fn a_pin_is_inherited_kept_and_lifted() {
    let Some(pool) = Pool::mounted("hdd-only") else { return };
    Batch::write(&pool, "games", 2, MIB);
    pool.ok("pin games --to ssd");
    pool.remount();
    Batch::write(&pool, "games/later", 1, MIB);
    assert_eq!(pool.placed("games"), [3 * MIB, 0]);
    assert_eq!(pool.json("where games/later/0")["pin"], "ssd");
    pool.ok("unpin games");
    assert!(pool.json("where games/later/0")["pin"].is_null());
    pool.ok("move games --to hdd");
    assert_eq!(pool.placed("games"), [0, 3 * MIB]);
}

#[test]
fn a_pin_that_cannot_fit_is_refused_with_the_numbers() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=32M --hdd hdd.img=256M --policy hdd-only") else {
        return;
    };
    pool.mount("");
    Batch::write(&pool, "large", 1, 40 * MIB);
    refuse(&mut pool.inside("pin large --to ssd"), &["40.0 MiB", "room for"]);
    assert!(pool.json("where large")["pin"].is_null());
    assert_eq!(pool.placed("large"), [0, 40 * MIB]);
}

#[test]
fn names_of_any_bytes_work_and_are_escaped() {
    let Some(pool) = Pool::mounted("") else { return };
    let name = OsStr::from_bytes(b"a \x1b[31m\n\xff");
    succeed(pool.inside("volume create").arg(name));
    fs::write(pool.path(name).join(name), [1; 8192]).unwrap();
    for line in ["move --to hdd", "where", "volume list"] {
        let shown = succeed(pool.inside(line).arg(name));
        assert!(shown.contains(r"a \x1b[31m\x0a\xff") && !shown.contains('\x1b'), "{shown}");
    }
    refuse(pool.inside("move --to tape").arg(name), &[r"a \x1b[31m\x0a\xff"]);
}
