//! The README's commands work as it shows them.

use std::path::Path;
use std::process::Stdio;

use rustix::process::Signal;

use crate::fixture::{LORIS, Pool, Process, eventually, succeed};

#[test]
fn the_first_screen_runs_from_top_to_bottom() {
    let Some(scratch) = Pool::empty() else { return };
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    // A packaged crate has no checkout around it.
    let Ok(readme) = std::fs::read_to_string(checkout.join("README.md")) else { return };
    let mut blocks = readme.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let (start, tour) = (blocks.next().unwrap(), blocks.next().unwrap());
    assert_eq!(blocks.next(), None, "the README has commands that this does not run");

    let arguments = start.strip_prefix("cargo run --release -- ").unwrap().split_once('#').unwrap().0;
    let mut up = Process(scratch.outside(arguments).stdout(Stdio::null()).spawn().unwrap());
    eventually("it is mounted", || scratch.outside("status pool/mnt").output().unwrap().status.success());
    succeed(scratch.command("cp", "-r").arg(checkout.join("docs")).arg("."));
    let script = format!("loris() {{ \"$0\" \"$@\"; }}\n{tour}");
    let shown = succeed(scratch.command("sh", "-ec").args([&script, LORIS]));
    assert!(shown.contains("healthy") && shown.contains("ops/s"), "{shown}");
    assert!(scratch.beside("pool/mnt/monday/docs/running.md").exists());
    up.signal(Signal::INT);
    assert!(up.wait().success());
}
