//! What goes wrong in tiering systems that move files between separate file systems.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{SeekFrom, XattrFlags};
use rustix::mm::{MapFlags, MsyncFlags, ProtFlags};

use crate::disks::{Batch, await_silence, device_counter};
use crate::fixture::{MIB, Pool, Process, eventually, has, noise};

const ROUND_TRIPS: &str = r#"for tier in hdd ssd hdd ssd hdd; do "$0" move "$1" --to $tier >/dev/null; done"#;

fn start_moving(pool: &Pool, name: &str) -> Process {
    let mut mover = pool.command("sh", "-ec");
    Process(mover.arg(ROUND_TRIPS).arg(crate::fixture::LORIS).arg(pool.path(name)).spawn().unwrap())
}

/// Calls `step` with 0, 1, 2 and so on for as long as `name` goes to and fro, and returns the count.
fn during_moves(pool: &Pool, name: &str, mut step: impl FnMut(u64)) -> u64 {
    let mut mover = start_moving(pool, name);
    let mut count = 0;
    while count < 10 || mover.0.try_wait().unwrap().is_none() {
        step(count);
        count += 1;
    }
    assert!(mover.wait().success());
    count
}

#[test]
fn a_backup_tool_cannot_tell_that_a_tree_has_moved() {
    let Some(pool) = Pool::mounted("") else { return };
    let tree = Batch::write(&pool, "tree/inner", 2, 70_000);
    let file = tree.path(&pool, 0);
    rustix::fs::setxattr(&file, "user.origin", b"camera", XattrFlags::empty()).unwrap();
    pool.sh("ln tree/inner/0 tree/alias; ln -s alias tree/link; chmod 3710 tree/inner; touch -d @86400.5 tree/inner/1");
    let listing = || pool.sh("find tree -printf '%p %i %n %s %b %m %U %G %T@ %C@ %l\\n' | sort");
    let before = listing();
    assert!(start_moving(&pool, "tree").wait().success());
    pool.remount();
    assert_eq!(listing(), before);
    let mut value = [0; 6];
    rustix::fs::getxattr(&file, "user.origin", &mut value).unwrap();
    assert_eq!(&value, b"camera");
    tree.verify(&pool);
}

#[test]
fn a_link_and_a_rename_join_files_of_different_tiers() {
    let Some(pool) = Pool::mounted("") else { return };
    pool.sh("mkdir slow fast; seq 20000 >slow/list; seq 20000 >fast/list");
    pool.ok("move slow --to hdd");
    pool.ok("move fast --to ssd");
    fs::hard_link(pool.path("slow/list"), pool.path("fast/linked")).unwrap();
    fs::rename(pool.path("slow"), pool.path("fast/slow")).unwrap();
    assert_eq!(pool.sh("echo end >>fast/linked; tail -n 1 fast/slow/list"), "end\n");
    assert_eq!(pool.json("where fast")["files"], 2);
}

#[test]
fn a_sparse_image_stays_sparse() {
    let Some(pool) = Pool::mounted("") else { return };
    let image = File::create(pool.path("disk")).unwrap();
    image.set_len(50 << 30).unwrap();
    image.write_all_at(b"superblock", 17 << 30).unwrap();
    drop(image);
    assert!(start_moving(&pool, "disk").wait().success());
    pool.remount();
    let image = File::open(pool.path("disk")).unwrap();
    assert_eq!(image.metadata().unwrap().blocks(), 8);
    assert_eq!(rustix::fs::seek(&image, SeekFrom::Data(0)), Ok(17 << 30));
    assert_eq!(rustix::fs::seek(&image, SeekFrom::Hole(17 << 30)), Ok((17 << 30) + 4096));
}

#[test]
fn a_log_keeps_every_line_appended_during_moves() {
    let Some(pool) = Pool::mounted("") else { return };
    let mut expected = noise(1, 3 * MIB);
    let mut log = File::options().create(true).append(true).open(pool.path("log")).unwrap();
    log.write_all(&expected).unwrap();
    during_moves(&pool, "log", |count| {
        let line = format!("entry {count}\n");
        log.write_all(line.as_bytes()).and_then(|()| log.sync_data()).unwrap();
        expected.extend(line.bytes());
    });
    drop(log);
    pool.remount();
    assert!(fs::read(pool.path("log")).unwrap() == expected);
}

#[test]
#[allow(unsafe_code, reason = "a mapping is what is tested")]
fn stores_to_a_mapping_during_moves_are_kept() {
    let Some(pool) = Pool::mounted("") else { return };
    let mut expected = noise(2, 2 * MIB);
    let length = expected.len();
    fs::write(pool.path("pieces"), &expected).unwrap();
    let file = File::options().read(true).write(true).open(pool.path("pieces")).unwrap();
    // SAFETY: the mapping is new, only this block uses it, and each store lies within it.
    unsafe {
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        let mapping =
            rustix::mm::mmap(std::ptr::null_mut(), length, protection, MapFlags::SHARED, file, 0).unwrap();
        during_moves(&pool, "pieces", |count| {
            let offset = count as usize * 123_457 % length;
            expected[offset] = !expected[offset];
            mapping.cast::<u8>().add(offset).write_volatile(expected[offset]);
            rustix::mm::msync(mapping, length, MsyncFlags::SYNC).unwrap();
        });
        rustix::mm::munmap(mapping, length).unwrap();
    }
    pool.remount();
    assert!(fs::read(pool.path("pieces")).unwrap() == expected);
}

#[test]
fn a_database_with_two_connections_is_moved_under_them() {
    let Some(pool) = Pool::mounted("").filter(|_| has("sqlite3")) else { return };
    pool.sh("mkdir data; sqlite3 data/main 'pragma journal_mode=wal; create table rows(body)'");
    let mut holder = pool.command("sqlite3", "-bail mnt/data/main");
    let mut holder = Process(holder.stdin(std::process::Stdio::piped()).spawn().unwrap());
    let mut statements = holder.0.stdin.take().unwrap();
    writeln!(statements, ".timeout 60000").unwrap();
    let insert = "insert into rows values (randomblob(3000));";
    let count = during_moves(&pool, "data", |_| {
        writeln!(statements, "{insert}").unwrap();
        pool.sh(&format!("sqlite3 -cmd '.timeout 60000' data/main '{insert}'"));
    });
    drop(statements);
    assert!(holder.wait().success());
    pool.remount();
    let found = pool.sh("sqlite3 data/main 'pragma integrity_check; select count(*) from rows'");
    assert_eq!(found, format!("ok\n{}\n", 2 * count));
}

#[test]
fn a_file_may_be_larger_than_the_ssd_that_it_began_on() {
    let Some(pool) = Pool::mounted("ssd-only") else { return };
    let film = Batch::write(&pool, "film", 1, 80 * MIB);
    pool.sh("fallocate --length 200M room");
    pool.remount();
    assert!(pool.placed("film").iter().all(|&bytes| bytes >= 16 * MIB));
    film.verify(&pool);
}

#[test]
fn a_full_pool_refuses_writes_goes_quiet_and_gives_the_space_back() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=32M --hdd hdd.img=96M") else { return };
    pool.mount("");
    let bystanders = Batch::write(&pool, "bystanders", 5, 60_000);
    let (mut filler, piece) = (File::create(pool.path("filler")).unwrap(), noise(3, 2 * MIB));
    let refusal = (0..64).find_map(|_| filler.write_all(&piece).and_then(|()| filler.sync_all()).err());
    assert_eq!(refusal.unwrap().kind(), ErrorKind::StorageFull);
    assert!(filler.metadata().unwrap().len() > 72 * MIB);
    drop(filler);
    pool.remount();
    await_silence(&pool);
    fs::remove_file(pool.path("filler")).unwrap();
    pool.await_room(64 * MIB);
    let successor = Batch::write(&pool, "successor", 1, 40 * MIB);
    pool.remount();
    bystanders.verify(&pool);
    successor.verify(&pool);
    pool.unmount_and_check();
}

#[test]
fn browsing_and_synced_notes_do_not_wake_the_hdd() {
    let Some(pool) = Pool::mounted("") else { return };
    Batch::write(&pool, "albums", 60, 30_000);
    pool.ok("move albums --to hdd");
    pool.remount();
    await_silence(&pool);
    let traffic = || ["reads", "writes", "flushes"].map(|counter| device_counter(&pool, "hdd", counter));
    let checkpoints = || pool.json("status .")["checkpoints"].as_u64().unwrap();
    let before = (traffic(), checkpoints());
    pool.sh("find . -ls; df .; test ! -e albums/absent; for note in a b c; do echo $note >>diary; sync diary; done");
    eventually("a checkpoint has been taken", || checkpoints() > before.1);
    assert_eq!(traffic(), before.0);
}

#[test]
fn a_pinned_folder_is_not_pushed_out_by_busier_files() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=32M --hdd hdd.img=256M") else { return };
    pool.mount("");
    let pinned = Batch::write(&pool, "pinned", 8, MIB);
    pool.ok("move pinned --to hdd");
    pool.ok("pin pinned --to ssd");
    let busy = Batch::write(&pool, "busy", 160, MIB / 4);
    for _ in 0..2 {
        pool.remount();
        busy.verify(&pool);
    }
    pool.remount();
    assert_eq!(pool.placed("pinned")[0], 8 * MIB);
    let from_hdd = || pool.json("status .")["tiers"][1]["read_bytes"].take();
    let before = from_hdd();
    pinned.verify(&pool);
    assert_eq!(from_hdd(), before);
}
