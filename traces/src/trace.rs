//! The stream of requests, whatever the format.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use crate::compression::{decompressed, peek};
use crate::error::{Fault, TraceError};
use crate::format::Format;
use crate::recorded::{self, RecordedReader};
use crate::request::{ADDRESS_BYTES_MAX, Entry, REQUEST_BYTES_MAX, Request};
use crate::text::TextReader;

const SPAN_NS_MAX: u128 = 10 * 366 * 86_400 * 1_000_000_000;

enum Source {
    Text(Box<TextReader>),
    Recorded(RecordedReader),
}

/// The requests of a trace, read as they are asked for. It ends after its first error, and a trace
/// without any request is an error.
pub struct Trace {
    name: String,
    source: Source,
    first_ns: Option<u128>,
    latest: Duration,
    ended: bool,
}

impl Trace {
    /// Opens a file and tells its compression, encoding and format from its start.
    pub fn open(path: &Path, format: &Format) -> Result<Self, TraceError> {
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| Fault::from(error).within(&name))?;
        Self::from_reader(&name, file, format)
    }

    /// As [`Trace::open`], on any stream. Errors call it `name`.
    pub fn from_reader(
        name: &str,
        input: impl Read + Send + 'static,
        format: &Format,
    ) -> Result<Self, TraceError> {
        let source = || -> Result<Source, Fault> {
            let (start, input) = peek(decompressed(Box::new(input))?, recorded::MAGIC.len() as u64)?;
            let partial = *format == Format::RecordedPartial;
            match format {
                Format::Recorded | Format::RecordedPartial => {}
                _ if start == recorded::MAGIC => {}
                _ => return Ok(Source::Text(Box::new(TextReader::new(input, format)?))),
            }
            RecordedReader::new(input, partial).map(Source::Recorded)
        };
        let source = source().map_err(|fault| fault.within(name))?;
        Ok(Self { name: name.to_owned(), source, first_ns: None, latest: Duration::ZERO, ended: false })
    }

    /// The name of the format that it is read in.
    pub(crate) fn format_name(&self) -> &'static str {
        match &self.source {
            Source::Text(reader) => reader.format_name(),
            Source::Recorded(_) => Format::Recorded.name(),
        }
    }

    pub(crate) fn skipped(&self) -> u64 {
        match &self.source {
            Source::Text(reader) => reader.skipped,
            Source::Recorded(_) => 0,
        }
    }

    pub(crate) fn dropped(&self) -> u64 {
        match &self.source {
            Source::Text(_) => 0,
            Source::Recorded(reader) => reader.dropped,
        }
    }

    fn read(&mut self) -> Result<Option<Request>, Fault> {
        let (next, line, hint) = match &mut self.source {
            Source::Text(reader) => (reader.read()?, Some(reader.line()), reader.hint_if_empty()),
            Source::Recorded(reader) => {
                (reader.read()?, None, "record while programs use more data than the mount's cache holds")
            }
        };
        match next {
            Some((target, entry)) => self.admit(target, entry).map(Some).map_err(|fault| match line {
                Some(line) => fault.at(line),
                None => fault,
            }),
            None if self.first_ns.is_none() => Err(Fault::new("it holds no read or write", hint)),
            None => Ok(None),
        }
    }

    fn admit(&mut self, target: u32, entry: Entry) -> Result<Request, Fault> {
        const UNITS: &str = "if the column has another unit, map the columns with --trace-format";
        let Entry { time_ns, operation, offset, length, file_bytes } = entry;
        if length > REQUEST_BYTES_MAX.into() {
            let limit_mib = REQUEST_BYTES_MAX >> 20;
            let cause = format!("a request of {length} bytes is over the limit of {limit_mib} MiB");
            return Err(Fault::new(cause, UNITS));
        }
        if offset.saturating_add(length).max(file_bytes.unwrap_or(0).into()) > ADDRESS_BYTES_MAX.into() {
            return Err(Fault::new(
                format!("the request at byte {offset} goes past the limit of 1 PiB"),
                UNITS,
            ));
        }
        let since_ns = time_ns.saturating_sub(*self.first_ns.get_or_insert(time_ns));
        if since_ns > SPAN_NS_MAX {
            return Err(Fault::new(
                "the request comes over 10 years after the first, which is the limit",
                UNITS,
            ));
        }
        // Traces merged from several processors or hosts step back a little; their order is kept.
        self.latest = self.latest.max(Duration::from_nanos(since_ns as u64));
        Ok(Request {
            time: self.latest,
            target,
            operation,
            offset: offset as u64,
            length: length as u64,
            file_bytes,
        })
    }
}

impl Iterator for Trace {
    type Item = Result<Request, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let next = self.read().map_err(|fault| fault.within(&self.name)).transpose();
        self.ended = !matches!(next, Some(Ok(_)));
        next
    }
}
