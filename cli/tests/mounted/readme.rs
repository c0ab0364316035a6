//! The README's commands work as it shows them.

use crate::fixture::Pool;

#[test]
fn the_commands_after_up_succeed() {
    let Some(pool) = Pool::mounted("auto") else { return };
    // A packaged crate has no README beside it.
    let Ok(readme) = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../README.md")) else {
        return;
    };
    std::fs::create_dir(pool.path("docs")).unwrap();
    std::fs::write(pool.path("docs/page"), &readme).unwrap();
    let commands: Vec<_> = readme.lines().filter_map(|line| line.strip_prefix("loris ")).collect();
    assert!(commands.len() >= 4, "the README shows only {commands:?}");
    for command in commands {
        pool.ok(&command.replace("pool/mnt/", "").replace("pool/mnt", "."));
    }
}
