//! The `loris` command, with the built-in policies.

/// Requests allocate on one thread what write-back frees on another, which the system's allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    loris::main(loris::registry())
}
