//! Every format, read through the public API.

#![allow(clippy::unwrap_used, reason = "these are tests, helpers included")]

mod compression;
mod formats;
mod mapping;
mod recordings;
mod refusals;
mod spellings;

use std::io::Cursor;

use loris_traces::{Operation, Summary, Trace, TraceError};

/// Microseconds, disk, `r` or `w`, offset and length.
type Row = (u128, u32, char, u64, u64);

fn open(bytes: impl AsRef<[u8]>, format: &str) -> Result<Trace, TraceError> {
    Trace::from_reader("sample", Cursor::new(bytes.as_ref().to_vec()), &format.parse().unwrap())
}

fn read(bytes: impl AsRef<[u8]>, format: &str) -> Result<Vec<Row>, TraceError> {
    let letter = |operation| if operation == Operation::Read { 'r' } else { 'w' };
    open(bytes, format)?
        .map(|next| {
            next.map(|it| (it.time.as_micros(), it.target, letter(it.operation), it.offset, it.length))
        })
        .collect()
}

fn summary(bytes: impl AsRef<[u8]>) -> Summary {
    Summary::of(open(bytes, "auto").unwrap()).unwrap()
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, format: &str, line: Option<u64>, words: &str) {
    let error = read(bytes, format).unwrap_err();
    assert!(error.line() == line && error.to_string().contains(words), "{error}");
}
