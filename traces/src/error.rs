//! What can be wrong with a trace.

use std::{fmt, io};

/// A `--trace-format` that could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct FormatError(pub(crate) String);

/// A trace that could not be read: where, why, and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct TraceError {
    name: String,
    fault: Fault,
}

impl TraceError {
    /// The line at fault, counted from 1, if the fault lies in one.
    pub fn line(&self) -> Option<u64> {
        self.fault.line
    }
}

impl fmt::Display for TraceError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for character in self.name.chars() {
            match character.is_control() {
                true => write!(formatter, "{}", character.escape_default())?,
                false => write!(formatter, "{character}")?,
            }
        }
        if let Some(line) = self.fault.line {
            write!(formatter, ", line {line}")?;
        }
        write!(formatter, ": {}; {}", self.fault.cause, self.fault.remedy)
    }
}

/// An error that does not yet know its file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    line: Option<u64>,
    cause: String,
    remedy: String,
}

impl Fault {
    pub(crate) fn new(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { line: None, cause: cause.into(), remedy: remedy.into() }
    }

    pub(crate) fn bad_line(cause: impl Into<String>) -> Self {
        Self::new(cause, "mend or delete the line, or give the right --trace-format")
    }

    pub(crate) fn at(self, line: u64) -> Self {
        Self { line: Some(line), ..self }
    }

    pub(crate) fn within(self, name: &str) -> TraceError {
        TraceError { name: name.to_owned(), fault: self }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        // Decompressors make their own errors; those of the system carry a number.
        match error.raw_os_error() {
            Some(_) => Self::new(error.to_string(), "name a trace file that you can read"),
            None => Self::new(
                format!("the compressed data is damaged or cut short ({error})"),
                "copy or download the file again",
            ),
        }
    }
}

/// Text from a file, short and escaped, so that it is safe to show in a terminal.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
