//! A trace as a workload.
//!
//! Each disk of a block trace becomes one sparse file, and each file of a recording a file. The
//! trace is read once to learn what must exist beforehand, and then streamed again for each run.

mod footprint;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use loris_interface::format_size;
pub use loris_traces::{Format, Summary};
use loris_traces::{Operation as Direction, Trace};

use self::footprint::Footprint;
use crate::workload::{FileKey, FileSet, Operation, Plan, Request, Requests, Workload};
use crate::{Error, Result};

/// Longer pauses are cut to this. Every timer of the stack has long run out by then.
const PAUSE_MAX: Duration = Duration::from_secs(3600);
const SET_UP_WRITE_BYTES: u64 = 1 << 20;
const FILES_PER_DIRECTORY: u64 = 1000;
const CLIENTS_MAX: usize = 1024;

/// When the requests of a trace are issued.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Timing {
    /// Each as soon as a client is free, which measures throughput.
    #[default]
    FlatOut,
    /// Each at its recorded time, which measures latency under the recorded load.
    Recorded,
}

/// How to replay a trace.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How to read it.
    pub format: Format,
    /// When to issue its requests.
    pub timing: Timing,
    /// Whether to go through the page cache, although the trace was recorded below one.
    pub page_cache: bool,
    /// The share of the requests that is not measured: from 0 to below 1.
    pub warm_up_share: f64,
    /// How many requests may be under way at once. By default 8 flat out and 64 at recorded times.
    pub clients: Option<usize>,
    /// Replay no more than the first so many.
    pub requests_max: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            format: Format::Detect,
            timing: Timing::FlatOut,
            page_cache: false,
            warm_up_share: 0.2,
            clients: None,
            requests_max: None,
        }
    }
}

/// A trace that has been read through once and found sound.
#[derive(Debug)]
pub struct Replay {
    name: String,
    path: PathBuf,
    options: Options,
    summary: Summary,
    footprint: Footprint,
}

impl Replay {
    /// Reads the whole trace, so that a bad line is found before any run starts.
    pub fn open(path: &Path, options: &Options) -> Result<Self> {
        let refuse = |reason: &str| Err(Error::File { path: path.to_owned(), reason: reason.to_owned() });
        if !(0.0..1.0).contains(&options.warm_up_share) {
            return Err(Error::Invalid("a trace's warm-up must be from 0% to below 100%".into()));
        }
        if options.clients.is_some_and(|clients| !(1..=CLIENTS_MAX).contains(&clients)) {
            return Err(Error::Invalid(format!("a trace needs from 1 to {CLIENTS_MAX} clients")));
        }
        if options.requests_max == Some(0) {
            return Err(Error::Invalid("replay at least one request of a trace".into()));
        }
        if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            return refuse("it is not a regular file, and each run reads the trace anew; save it to a file");
        }
        let trace = Trace::open(path, &options.format).map_err(Error::other)?;
        let mut footprint = Footprint::default();
        let summary = Summary::visiting(trace, |request| {
            if options.requests_max.is_none_or(|max| footprint.requests < max) {
                footprint.add(request);
            }
        })
        .map_err(Error::other)?;
        footprint.fill_small_files();
        if options.timing == Timing::Recorded && footprint.duration.is_zero() {
            return refuse("it has no times, or all are the same; replay it with --trace-timing flat-out");
        }
        Ok(Self {
            name: path.display().to_string(),
            path: path.to_owned(),
            options: options.clone(),
            summary,
            footprint,
        })
    }

    /// The counts of the whole trace, however much of it is replayed.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// The recorded time that the requests after the warm-up span. Zero without times.
    pub(crate) fn measured_span(&self) -> Result<Duration> {
        let mut warm_up = self.stream()?.take(self.warm_up_requests() as usize);
        let start = warm_up.try_fold(Duration::ZERO, |_, request| request.map(|request| request.time))?;
        Ok(self.footprint.duration.saturating_sub(start))
    }

    /// The share of the requests that touch only data which an earlier one touched.
    pub(crate) fn reuse_share(&self) -> f64 {
        self.footprint.repeats as f64 / self.footprint.requests as f64
    }

    fn warm_up_requests(&self) -> u64 {
        ((self.footprint.requests as f64 * self.options.warm_up_share) as u64)
            .min(self.footprint.requests - 1)
    }

    /// Exactly the requests that the footprint was made of, or an error.
    fn stream(&self) -> Result<impl Iterator<Item = Result<loris_traces::Request>> + Send + '_> {
        let mut trace = Trace::open(&self.path, &self.options.format).map_err(Error::other)?;
        Ok((0..self.footprint.requests).map(move |_| {
            match trace.next().transpose().map_err(Error::other)? {
                Some(request) if self.footprint.covers(&request) => Ok(request),
                _ => Err(Error::File {
                    path: self.path.clone(),
                    reason: "it changed during the comparison; run it again on a copy".into(),
                }),
            }
        }))
    }

    fn note(&self) -> String {
        let Summary { format, requests, reads, distinct_bytes, targets, .. } = self.summary;
        let kind = if self.footprint.is_of_files { "file" } else { "disk" };
        let plural = if targets == 1 { "" } else { "s" };
        let part = match self.footprint.requests {
            all if all == requests => "It is".to_owned(),
            first => format!("The first {first} are"),
        };
        let timing = match self.options.timing {
            Timing::FlatOut => "flat out",
            Timing::Recorded => "at the recorded times",
        };
        let cache = if self.options.page_cache { "through" } else { "below" };
        let mut note = format!(
            "{} ({format} format) has {requests} requests, {reads} of them reads, on {} ({distinct_bytes} bytes) \
             of {targets} {kind}{plural}. {part} replayed {timing} by {} clients, {cache} the page cache.",
            self.name,
            format_size(distinct_bytes),
            self.clients()
        );
        for (count, what) in [
            (self.summary.skipped, "requests that move no data are left out"),
            (self.summary.dropped, "requests were dropped while it was recorded"),
        ] {
            if count > 0 {
                note += &format!(" {count} {what}.");
            }
        }
        note
    }

    fn clients(&self) -> usize {
        self.options.clients.unwrap_or(if self.options.timing == Timing::Recorded { 64 } else { 8 })
    }
}

fn key(target: u64) -> FileKey {
    FileKey { set: 0, index: target }
}

impl Workload for Replay {
    fn name(&self) -> &str {
        &self.name
    }

    fn plan(&self, _seed: u64) -> Result<Plan> {
        let files = self.footprint.targets.len() as u64;
        Ok(Plan {
            sets: vec![FileSet { directories: files / FILES_PER_DIRECTORY, ..FileSet::default() }],
            clients: self.clients(),
            requests: self.footprint.requests,
            warm_up_requests: self.warm_up_requests(),
            working_set_bytes: self.footprint.touched_bytes,
            idle_bytes: self.footprint.idle_bytes,
            files,
            bypass_cache: !self.options.page_cache,
            notes: vec![self.note()],
        })
    }

    fn set_up(&self, _seed: u64) -> Result<Requests<'_>> {
        let pieces = |run: Range<u64>| {
            run.clone().step_by(SET_UP_WRITE_BYTES as usize).map(move |offset| Operation::Write {
                offset,
                bytes: (run.end - offset).min(SET_UP_WRITE_BYTES),
                sync: false,
            })
        };
        Ok(Box::new(self.footprint.targets.iter().zip(0..).flat_map(move |(target, index)| {
            [Operation::Create { bytes: 0 }, Operation::Truncate { size: target.initial_size }]
                .into_iter()
                .chain(target.initial_data().flat_map(pieces))
                .map(move |operation| Ok(Request::new(key(index), operation)))
        })))
    }

    fn requests(&self, _seed: u64) -> Result<Requests<'_>> {
        let (mut previous, mut due) = (Duration::ZERO, Duration::ZERO);
        Ok(Box::new(self.stream()?.map(move |traced| {
            let traced = traced?;
            let Range { start: offset, end } = footprint::bytes_of(&traced);
            let operation = match traced.operation {
                Direction::Read => Operation::Read { offset, bytes: end - offset },
                Direction::Write => Operation::Write { offset, bytes: end - offset, sync: false },
            };
            let request = Request::new(key(traced.target.into()), operation);
            due += (traced.time - std::mem::replace(&mut previous, traced.time)).min(PAUSE_MAX);
            Ok(if self.options.timing == Timing::Recorded { request.at(due) } else { request })
        })))
    }
}
