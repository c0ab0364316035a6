//! Smaller copies of a comparison: the data, the page cache and the run's length shrink together.

use crate::{Error, Result};

/// The scale of the built-in workloads, unless another is asked for.
pub const DEFAULT: f64 = 0.125;
/// The page cache at full scale, as in the Loris tiering paper.
const CACHE_BYTES: u64 = 64 << 20;
pub(crate) const CACHE_BYTES_MIN: u64 = 1 << 20;

/// The page cache that goes with `scale`.
pub fn cache_bytes(scale: f64) -> u64 {
    ((CACHE_BYTES as f64 * scale) as u64).max(CACHE_BYTES_MIN)
}

/// What a reader must be told of `scale`.
pub fn note(scale: f64) -> Option<String> {
    (scale != 1.0)
        .then(|| format!("Scale {scale}: the workloads have that many times their full data and requests."))
}

/// Refuses a factor that is absurd. `what` it is goes into the message.
pub fn check(what: &str, factor: f64) -> Result<f64> {
    if (0.001..=1000.0).contains(&factor) {
        return Ok(factor);
    }
    Err(Error::Invalid(format!("the {what} is {factor}: it must be from 0.001 to 1000")))
}
