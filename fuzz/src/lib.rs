//! What the targets for traces check.

use std::io::Cursor;
use std::time::Duration;

use loris_traces::{ADDRESS_BYTES_MAX, Format, REQUEST_BYTES_MAX, Trace};

/// A few compressed bytes can rightly hold more requests than a run has time for.
const REQUESTS_MAX: usize = 10_000;

/// Reads `bytes` as a trace, and panics unless each request and error is as the crate promises.
pub fn read_trace(bytes: Vec<u8>, format: &Format) {
    let (mut time, mut targets) = (Duration::ZERO, 0);
    let outcome = Trace::from_reader("fuzzed", Cursor::new(bytes), format).and_then(|trace| {
        trace.take(REQUESTS_MAX).try_for_each(|request| {
            let request = request?;
            assert!((1..=REQUEST_BYTES_MAX).contains(&request.length));
            assert!(request.range().end <= ADDRESS_BYTES_MAX);
            assert!(request.time >= time && request.target <= targets);
            (time, targets) = (request.time, targets.max(request.target + 1));
            Ok(())
        })
    });
    if let Err(error) = outcome {
        assert!(!error.to_string().contains(char::is_control));
    }
}
