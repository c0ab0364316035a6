//! The counts of a trace.

use std::time::Duration;

use serde::Serialize;

use crate::{Extents, Operation, Request, Trace, TraceError};

/// What a trace holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The name of its format.
    pub format: &'static str,
    /// Reads and writes.
    pub requests: u64,
    /// The reads among them.
    pub reads: u64,
    /// Bytes read, repeats included.
    pub read_bytes: u64,
    /// Bytes written, repeats included.
    pub written_bytes: u64,
    /// Bytes that any request touched, each counted once.
    pub distinct_bytes: u64,
    /// Disks or files.
    pub targets: u64,
    /// From the first request to the last. Zero in a trace without times.
    #[serde(rename = "duration_s", serialize_with = "seconds")]
    pub duration: Duration,
    /// Requests that move no data, and so are left out: flushes, discards and those of no length.
    pub skipped: u64,
    /// Requests that the recorder could not keep up with.
    pub dropped: u64,
}

fn seconds<S: serde::Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(time.as_secs_f64())
}

impl Summary {
    /// Reads `trace` to its end.
    pub fn of(trace: Trace) -> Result<Self, TraceError> {
        Self::visiting(trace, |_| {})
    }

    /// Reads `trace` to its end, and shows each request to `visit` on the way.
    pub fn visiting(mut trace: Trace, mut visit: impl FnMut(&Request)) -> Result<Self, TraceError> {
        let mut summary = Self { format: trace.format_name(), ..Self::default() };
        let mut touched: Vec<Extents> = Vec::new();
        for request in &mut trace {
            let request = request?;
            visit(&request);
            summary.requests += 1;
            summary.duration = request.time;
            let bytes = match request.operation {
                Operation::Read => {
                    summary.reads += 1;
                    &mut summary.read_bytes
                }
                Operation::Write => &mut summary.written_bytes,
            };
            *bytes = bytes.saturating_add(request.length);
            let target = request.target as usize;
            if target == touched.len() {
                touched.push(Extents::default());
            }
            touched[target].insert(request.range(), |fresh| {
                summary.distinct_bytes = summary.distinct_bytes.saturating_add(fresh.end - fresh.start);
            });
        }
        Ok(Self {
            targets: touched.len() as u64,
            skipped: trace.skipped(),
            dropped: trace.dropped(),
            ..summary
        })
    }
}
