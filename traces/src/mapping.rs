//! A user's description of the columns of a table.

use std::str::FromStr;

use crate::error::{FormatError, quoted};
use crate::request::REQUEST_BYTES_MAX;

pub(crate) const EXAMPLE: &str = "time=1:ms,op=2,offset=3:512,size=4";

/// Which column of a table holds what, written `time=1:ms,op=2,offset=3:512,size=4,disk=5`.
///
/// A column is a number from 1 or a name in the header. `offset` and `size` are required, and count
/// bytes unless a unit follows. `time` needs its unit. `read=` and `write=` give the values of `op`
/// if they are not `r`, `read`, `w` and `write`; without `op` every request is a read. `disk`, `read`
/// and `write` may repeat.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// With the nanoseconds in its unit.
    pub(crate) time: Option<(Column, u64)>,
    pub(crate) operation: Option<Column>,
    /// With the bytes in its unit.
    pub(crate) offset: (Column, u64),
    /// With the bytes in its unit.
    pub(crate) size: (Column, u64),
    pub(crate) disk: Vec<Column>,
    pub(crate) reads: Vec<String>,
    pub(crate) writes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Column {
    /// From 0.
    Index(usize),
    Name(String),
}

impl Mapping {
    /// The names that the header must have.
    pub(crate) fn names(&self) -> Vec<&str> {
        let single = [self.time.as_ref().map(|time| &time.0), self.operation.as_ref()];
        (single.into_iter().flatten().chain([&self.offset.0, &self.size.0]).chain(&self.disk))
            .filter_map(|column| match column {
                Column::Name(name) => Some(name.as_str()),
                Column::Index(_) => None,
            })
            .collect()
    }
}

impl FromStr for Mapping {
    type Err = FormatError;

    fn from_str(text: &str) -> Result<Self, FormatError> {
        parse(text).map_err(|cause| FormatError(format!("{cause}; a column mapping reads like {EXAMPLE}")))
    }
}

fn parse(text: &str) -> Result<Mapping, String> {
    let (mut time, mut operation, mut offset, mut size) = (None, None, None, None);
    let (mut disk, mut reads, mut writes) = (Vec::new(), Vec::new(), Vec::new());
    for part in text.split(',') {
        let (key, value) = part.split_once('=').ok_or_else(|| format!("{} lacks an =", quoted(part)))?;
        let (key, value) = (key.trim().to_ascii_lowercase(), value.trim());
        let mut repeated = false;
        match key.as_str() {
            "time" => repeated = time.replace(timed(value)?).is_some(),
            "op" => repeated = operation.replace(column(value)?).is_some(),
            "offset" => repeated = offset.replace(sized(value)?).is_some(),
            "size" => repeated = size.replace(sized(value)?).is_some(),
            "disk" => disk.push(column(value)?),
            "read" => reads.push(value.to_ascii_lowercase()),
            "write" => writes.push(value.to_ascii_lowercase()),
            _ => {
                return Err(format!("{} is none of time, op, offset, size, disk, read, write", quoted(&key)));
            }
        }
        if repeated {
            return Err(format!("{key} is given twice"));
        }
    }
    if operation.is_none() && !(reads.is_empty() && writes.is_empty()) {
        return Err("read= and write= need an op column".into());
    }
    for (words, usual) in [(&mut reads, ["r", "read"]), (&mut writes, ["w", "write"])] {
        if words.is_empty() {
            words.extend(usual.map(String::from));
        }
    }
    if let Some(both) = reads.iter().find(|word| writes.contains(word)) {
        return Err(format!("{} stands for both read and write", quoted(both)));
    }
    let offset = offset.ok_or("the offset column is missing")?;
    let size = size.ok_or("the size column is missing")?;
    Ok(Mapping { time, operation, offset, size, disk, reads, writes })
}

fn column(text: &str) -> Result<Column, String> {
    match text.trim().parse::<usize>() {
        Ok(0) => Err("columns count from 1".into()),
        Ok(number) => Ok(Column::Index(number - 1)),
        Err(_) if text.trim().is_empty() => Err("a column needs a number or a name".into()),
        Err(_) => Ok(Column::Name(text.trim().to_owned())),
    }
}

fn timed(text: &str) -> Result<(Column, u64), String> {
    let (name, unit) = text.rsplit_once(':').unwrap_or((text, ""));
    let unit_ns = match unit.trim().to_ascii_lowercase().as_str() {
        "s" => 1_000_000_000,
        "ms" => 1_000_000,
        "us" | "\u{b5}s" => 1_000,
        "100ns" => 100,
        "ns" => 1,
        _ => return Err("time needs a unit after its column: s, ms, us, 100ns or ns".into()),
    };
    Ok((column(name)?, unit_ns))
}

fn sized(text: &str) -> Result<(Column, u64), String> {
    let (name, unit) = text.rsplit_once(':').unwrap_or((text, "1"));
    let unit_bytes = match unit.trim().to_ascii_lowercase().as_str() {
        "b" | "bytes" => 1,
        "sectors" => 512,
        number => (number.parse().ok().filter(|bytes| (1..=REQUEST_BYTES_MAX).contains(bytes)))
            .ok_or_else(|| format!("{} is not bytes, sectors or a number of bytes", quoted(unit)))?,
    };
    Ok((column(name)?, unit_bytes))
}
