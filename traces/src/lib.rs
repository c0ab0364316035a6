//! Readers of block I/O traces, and the trace format that Loris records.
//!
//! A [`Trace`] streams the [`Request`]s of a file in any known [`Format`], a [`Summary`] counts
//! them, and a [`Recorder`] writes Loris's own format.
//!
//! ```
//! use loris_traces::{Format, Summary, Trace};
//!
//! let text = "0,303567,3584,w,0.000000\n1,55590,3072,r,0.026214\n";
//! let summary = Summary::of(Trace::from_reader("example", text.as_bytes(), &Format::Detect)?)?;
//! assert_eq!((summary.format, summary.requests, summary.reads), ("spc", 2, 1));
//! # Ok::<(), loris_traces::TraceError>(())
//! ```
//!
//! | Module        | Job                                                              |
//! |---------------|------------------------------------------------------------------|
//! | `compression` | undoes gzip, bzip2, xz and zstd                                  |
//! | `text`        | encodings, lines, fields, telling the format, and each text format |
//! | `recorded`    | Loris's binary format                                            |
//! | `trace`       | joins those, and holds every format to the same limits           |
//! | `summary`     | counts, on the range sets of `extents`                           |
//!
//! The crate has no locks.

mod compression;
mod error;
mod extents;
mod format;
mod mapping;
mod recorded;
mod request;
mod summary;
mod text;
mod trace;

pub use error::{FormatError, TraceError};
pub use extents::Extents;
pub use format::Format;
pub use mapping::Mapping;
pub use recorded::Recorder;
pub use request::{ADDRESS_BYTES_MAX, FILES_MAX, Operation, REQUEST_BYTES_MAX, Request};
pub use summary::Summary;
pub use trace::Trace;
