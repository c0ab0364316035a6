//! `loris check --repair` and `loris rescue`, through the binary.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod fixture;

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use fixture::{MIB, Pool, noise, refuse, succeed};
use serde_json::{Value, json};

/// A name that would clear the screen.
const VICTIM: &str = "vic\x1b[2Jtim";

/// An unmounted pool with a snapshot, in which the third block of [`VICTIM`] is lost.
fn damaged() -> Option<Pool> {
    let pool = Pool::formatted_with("--ssd ssd.img=32M --hdd hdd.img=64M --policy hdd-only")?;
    pool.mount("");
    fs::write(pool.path(VICTIM), noise(1, 50_000)).unwrap();
    fs::write(pool.path("kept"), noise(2, 12 * MIB)).unwrap();
    pool.sh("chmod 640 kept && touch -d @1000000000 kept && ln -s kept link");
    pool.ok("volume snapshot . before");
    pool.unmount();
    let image = fs::read(pool.beside("hdd.img")).unwrap();
    let block = image.chunks(4096).position(|block| *block == noise(1, 50_000)[8192..12288]).unwrap();
    let file = fs::File::options().write(true).open(pool.beside("hdd.img")).unwrap();
    file.write_all_at(b"damage", block as u64 * 4096).unwrap();
    Some(pool)
}

fn images(pool: &Pool) -> [Vec<u8>; 2] {
    ["ssd.img", "hdd.img"].map(|name| fs::read(pool.beside(name)).unwrap())
}

/// What a command that must fail prints.
fn failure(pool: &Pool, line: &str) -> String {
    let output = pool.outside(line).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn a_repair_says_what_it_gives_up_and_leaves_a_healthy_pool() {
    let Some(pool) = damaged() else { return };
    refuse(&mut pool.outside("check ssd.img"), &["--repair"]);
    let before = images(&pool);
    let plan = failure(&pool, "check --repair --dry-run ssd.img");
    assert!(plan.contains("before/vic\\x1b[2Jtim: ") && plan.contains("(bytes 8192-12287)"), "{plan}");
    assert!(!plan.contains('\x1b') && images(&pool) == before);

    let report: Value =
        serde_json::from_str(&succeed(&mut pool.outside("check --repair --json ssd.img"))).unwrap();
    assert_eq!((&report["sound"], &report["lost"][0]["path"]), (&json!(true), &json!(VICTIM)));
    assert_eq!(succeed(&mut pool.outside("check --repair ssd.img")), "The pool is sound.\n");
    pool.mount("");
    assert_eq!(pool.json("status .")["health"], "healthy");
    assert!(!pool.path(VICTIM).exists() && pool.path(format!("lost+found/{VICTIM}.incomplete")).exists());
    assert!(fs::read(pool.path("kept")).unwrap() == noise(2, 12 * MIB));
    pool.sh("rm -r lost+found");
    pool.unmount_and_check();
}

#[test]
fn a_rescue_copies_what_is_left_and_lists_the_rest() {
    let Some(pool) = damaged() else { return };
    let before = images(&pool);
    let report: Value =
        serde_json::from_str(&failure(&pool, "rescue --only --json hdd.img --to out")).unwrap();
    assert!(images(&pool) == before);
    let missing = report["missing"].as_array().unwrap();
    assert_eq!((missing.len(), &missing[0]["ranges"]), (1, &json!([{ "start": 8192, "end": 12288 }])));
    assert!(pool.beside(format!("out/{VICTIM}.incomplete")).exists() && !pool.beside("out/before").exists());
    assert!(fs::read(pool.beside("out/link")).unwrap() == noise(2, 12 * MIB));
    let kept = pool.beside("out/kept").metadata().unwrap();
    assert_eq!((kept.mode() & 0o7777, kept.mtime()), (0o640, 1_000_000_000));

    refuse(&mut pool.outside("rescue ssd.img --to out"), &["not empty"]);
    let text = failure(&pool, "rescue --snapshots ssd.img --to all");
    assert!(text.contains("before/vic\\x1b[2Jtim") && !text.contains('\x1b'), "{text}");

    let Some(small) = Pool::formatted_with("--ssd ssd.img=8M --hdd hdd.img=8M") else { return };
    small.mount("");
    refuse(pool.outside("rescue ssd.img --to").arg(small.path("out")), &["has room for", "needs"]);
    assert!(!small.path("out").exists());
}
