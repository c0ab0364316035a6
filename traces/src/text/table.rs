//! Reads a row of any table, once its columns are known.

use super::Parsed;
use super::fields::{Separator, time_ns, whole};
use crate::error::{Fault, quoted};
use crate::request::{Entry, Operation};

/// A column, from 0, and what one in it is worth in bytes or nanoseconds.
#[derive(Clone, Copy)]
pub(super) struct Measure {
    pub(super) column: usize,
    pub(super) unit: u64,
}

/// The operation's column and its values, in lower case.
pub(super) struct Operations {
    pub(super) column: usize,
    pub(super) reads: Vec<String>,
    pub(super) writes: Vec<String>,
    pub(super) skipped: &'static [&'static str],
}

pub(super) struct Table {
    pub(super) name: &'static str,
    pub(super) separator: Separator,
    /// A row with fewer or more fields has been cut or joined to another.
    pub(super) widths: std::ops::RangeInclusive<usize>,
    /// It comes again where files were joined.
    pub(super) header: Option<String>,
    pub(super) time: Option<Measure>,
    pub(super) time_has_fraction: bool,
    /// Without it every request is a read.
    pub(super) operations: Option<Operations>,
    pub(super) offset: Measure,
    pub(super) size: Measure,
    pub(super) disk: Vec<usize>,
    /// Other columns that must hold whole numbers.
    pub(super) numbers: Vec<usize>,
}

impl Table {
    pub(super) fn parse(&self, line: &str, disk: &mut String) -> Result<Parsed, Fault> {
        if self.header.as_deref() == Some(line) {
            return Ok(Parsed::Nothing);
        }
        let fields = self.separator.split(line);
        if !self.widths.contains(&fields.len()) {
            let expected = fields.len().clamp(*self.widths.start(), *self.widths.end());
            return Err(Fault::bad_line(format!(
                "{} has {} fields where {expected} are expected ({} format)",
                quoted(line),
                fields.len(),
                self.name
            )));
        }
        let field = |column: usize| fields.get(column).copied().unwrap_or("");
        let bytes = |measure: Measure, what| {
            whole(field(measure.column), what).map(|count| u128::from(count) * u128::from(measure.unit))
        };
        let time_ns = match self.time {
            Some(time) if self.time_has_fraction => time_ns(field(time.column), time.unit)?,
            Some(time) => bytes(time, "time")?,
            None => 0,
        };
        let (offset, length) = (bytes(self.offset, "offset")?, bytes(self.size, "size")?);
        for &column in &self.numbers {
            whole(field(column), "field")?;
        }
        for &column in &self.disk {
            if field(column).is_empty() {
                return Err(Fault::bad_line("the disk is missing"));
            }
            match self.numbers.contains(&column) {
                true => disk.extend(whole(field(column), "disk")?.to_le_bytes().map(char::from)),
                false => disk.extend(field(column).chars().map(|c| c.to_ascii_lowercase()).chain(['\n'])),
            }
        }
        let operation = match &self.operations {
            Some(operations) => operations.parse(field(operations.column))?,
            None => Some(Operation::Read),
        };
        Ok(operation.map_or(Parsed::Skipped, |operation| {
            Parsed::Request(Entry { time_ns, operation, offset, length, file_bytes: None })
        }))
    }
}

impl Operations {
    fn parse(&self, field: &str) -> Result<Option<Operation>, Fault> {
        let bare = field.strip_suffix(".0").unwrap_or(field);
        let is = |word: &str| word.eq_ignore_ascii_case(field) || word.eq_ignore_ascii_case(bare);
        if self.reads.iter().any(|word| is(word)) {
            Ok(Some(Operation::Read))
        } else if self.writes.iter().any(|word| is(word)) {
            Ok(Some(Operation::Write))
        } else if self.skipped.iter().any(|word| is(word)) {
            Ok(None)
        } else {
            let (reads, writes) = (&self.reads, &self.writes);
            Err(Fault::new(
                format!("the operation {} is neither a read {reads:?} nor a write {writes:?}", quoted(field)),
                "mend or delete the line, or map the columns in --trace-format with read= and write=",
            ))
        }
    }
}
