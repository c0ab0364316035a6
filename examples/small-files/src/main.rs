//! The whole `loris` command line, with one more policy.

fn main() -> std::process::ExitCode {
    let mut registry = loris::registry();
    registry.add_policy(loris_small_files::plugin());
    loris::main(registry)
}
