//! fio's I/O log: `file action [offset length]`, in version 3 after a time in microseconds.

use super::Parsed;
use super::fields::{Fields, whole};
use crate::error::{Fault, quoted};
use crate::request::{Entry, Operation};

pub(super) struct Fio {
    has_times: bool,
    /// The sum of version 2's `wait`s.
    waited_us: u128,
}

impl Fio {
    /// A parser, if `line` is the first of a log.
    pub(super) fn new(line: &str) -> Option<Result<Self, Fault>> {
        let lower = line.to_ascii_lowercase();
        let ["fio", "version", version, "iolog"] = lower.split_whitespace().collect::<Fields<'_>>()[..]
        else {
            return None;
        };
        Some(match version {
            "2" | "3" => Ok(Self { has_times: version == "3", waited_us: 0 }),
            _ => Err(Fault::new(
                format!("fio's log version {} is unknown", quoted(version)),
                "write version 2 or 3",
            )),
        })
    }

    pub(super) fn parse(&mut self, line: &str, disk: &mut String) -> Result<Parsed, Fault> {
        let fields: Fields<'_> = line.split_whitespace().collect();
        let is = |action: &str, names: &[&str]| names.iter().any(|name| name.eq_ignore_ascii_case(action));
        let (time_us, rest) = match &fields[..] {
            // fio appends to a log that exists.
            [.., last] if is(last, &["iolog"]) && Self::new(line).is_some() => return Ok(Parsed::Nothing),
            [time, rest @ ..] if self.has_times => (whole(time, "time")?.into(), rest),
            rest => (self.waited_us, rest),
        };
        // From the right, because a file's name may hold spaces.
        let (name, action, offset, length) = match rest {
            [_, .., action] if is(action, &["add", "open", "close"]) => return Ok(Parsed::Nothing),
            [name @ .., action, offset, length] if !name.is_empty() => {
                (name, *action, whole(offset, "offset")?, whole(length, "length")?)
            }
            _ => return Err(Fault::bad_line(format!("{} is not `file action offset length`", quoted(line)))),
        };
        let operation = if is(action, &["read"]) {
            Operation::Read
        } else if is(action, &["write"]) {
            Operation::Write
        } else if is(action, &["wait"]) {
            self.waited_us = self.waited_us.saturating_add(offset.into());
            return Ok(Parsed::Nothing);
        } else if is(action, &["sync", "datasync", "sync_file_range", "trim"]) {
            return Ok(Parsed::Skipped);
        } else {
            return Err(Fault::bad_line(format!("{} is not one of fio's actions", quoted(action))));
        };
        disk.extend(name.iter().flat_map(|&part| [part, " "]));
        let time_ns = time_us.saturating_mul(1000);
        Ok(Parsed::Request(Entry {
            time_ns,
            operation,
            offset: offset.into(),
            length: length.into(),
            file_bytes: None,
        }))
    }
}
