//! The `loris` command line, as a library.
//!
//! A crate with a policy of its own gets every command, mounting and comparing alike, by adding
//! it to the built-in [`registry`] and handing that to [`main`]:
//!
//! ```no_run
//! use loris::plugin::{Plugin, Policy};
//!
//! fn main_with(my_policy: Plugin<dyn Policy>) -> std::process::ExitCode {
//!     let mut registry = loris::registry();
//!     registry.add_policy(my_policy);
//!     loris::main(registry)
//! }
//! ```
//!
//! | Module      | Job                                                           |
//! |-------------|---------------------------------------------------------------|
//! | `arguments` | the table of commands, and the spellings that `mount` uses    |
//! | `commands`  | one file for each command: its arguments and its output       |
//! | `devices`   | from paths to open devices: finding members, vetting new ones |
//! | `daemon`    | the process behind a mount                                    |
//! | `control`   | the channel between the commands and that process             |
//! | `mounts`    | the kernel's table of mounts                                  |
//! | `loop_device` | making one, and asking what one is attached to              |
//! | `text`, `progress`, `screen` | what reaches a terminal                      |
//!
//! Lock order in the daemon: the stack's slot, then the rules, then whatever the layers take.
//! The farewell's lock is held with no other.

mod arguments;
mod commands;
mod control;
mod daemon;
mod devices;
mod loop_device;
mod mounts;
mod progress;
mod screen;
mod text;

use std::process::ExitCode;
use std::sync::Arc;

pub use loris_logical::plugin;
pub use loris_plugins::registry;

/// Runs the command that the process's arguments name, with the policies of `registry`.
///
/// Call it from `main` and return its result. To detach, `loris mount` starts the program again
/// with the same arguments, which must reach this call in the same way.
pub fn main(registry: plugin::Registry) -> ExitCode {
    arguments::run(std::env::args_os().collect(), &registry).unwrap_or_else(|error| {
        text::note(&format!("{error:#}"));
        ExitCode::FAILURE
    })
}

/// The options of a stack on real devices, for the user who runs this process.
fn stack_options(
    clock: Arc<loris_interface::SystemClock>,
    registry: &plugin::Registry,
) -> loris_stack::Options {
    let mut options = loris_stack::Options::new(clock, registry.clone());
    options.seed = random();
    options.owner =
        loris_naming::Caller::new(rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    options
}

/// A number that differs in every call and process: the standard library keys its hashers from the kernel.
fn random() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())
}

/// Entry points for `cargo fuzz`.
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing {
    use crate::control::frame::{REQUEST_BYTES_MAX, decode};
    use crate::control::{PoolReport, Reply, Request};

    /// Decodes `bytes` as a message to a daemon and as one from it, with and without its length.
    pub fn control_message(bytes: &[u8]) {
        for frame in [bytes, &[&(bytes.len() as u32).to_le_bytes(), bytes].concat()] {
            let _ = decode::<Request>(frame, REQUEST_BYTES_MAX);
            let _ = decode::<Reply<PoolReport>>(frame, REQUEST_BYTES_MAX);
        }
    }
}
