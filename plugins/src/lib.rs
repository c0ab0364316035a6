//! The collectors and tiering policies that come with Loris.

use loris_logical::plugin::Registry;

/// The policy of a pool that was formatted without naming one.
pub const DEFAULT_POLICY: &str = "cold-dst";

/// Everything that is built in.
pub fn registry() -> Registry {
    Registry::default()
}
