//! The `loris` command, with the built-in policies.

fn main() -> std::process::ExitCode {
    loris::main(loris::registry())
}
