//! The collectors and tiering policies that come with Loris, built on the public plugin API alone.
//!
//! | Module       | Holds                                                            |
//! |--------------|------------------------------------------------------------------|
//! | `collectors` | what ranks files and chunks, one algorithm to a file             |
//! | `policies`   | what places and moves them, one algorithm to a file or folder    |
//! | `parts`      | the bounded tables and the planning of moves that they all share |
//!
//! There are no locks: the host calls a policy one call at a time.

mod collectors;
mod parts;
mod policies;

use loris_logical::plugin::Registry;

/// The policy of a pool that was formatted without naming one.
pub const DEFAULT_POLICY: &str = "auto";

/// Everything that is built in. Add your own plugins to it.
pub fn registry() -> Registry {
    let mut registry = Registry::default();
    collectors::register(&mut registry);
    policies::register(&mut registry);
    registry
}
