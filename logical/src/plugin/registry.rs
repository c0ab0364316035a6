//! Policies by name.

use super::Policy;

/// What a plugin is told when it is built.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Context {
    /// The only randomness that it may use.
    pub seed: u64,
    /// The memory that its statistics may take.
    pub statistics_bytes_max: u64,
}

/// Why a policy could not be built from its specification.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SpecError {
    /// Nothing is registered under that name.
    #[error("there is no policy named {0:?}")]
    UnknownPolicy(String),
}

/// The plugins that a binary has.
#[derive(Clone, Default)]
pub struct Registry {}

impl Registry {
    /// Builds the policy that `spec` names: `NAME` or `NAME:key=value,key=value`.
    pub fn build(&self, spec: &str, _context: &Context) -> Result<Box<dyn Policy>, SpecError> {
        Err(SpecError::UnknownPolicy(spec.to_owned()))
    }
}
