//! The default output of `blkparse`: `major,minor cpu sequence seconds pid action flags ...`.
//!
//! One request passes through several actions. Only `Q`, where it is queued, counts.

use super::Parsed;
use super::fields::{Fields, time_ns, whole};
use crate::error::{Fault, quoted};
use crate::request::{Entry, Operation};

/// How the lines of the statistics around the events begin.
const STATISTICS: [&str; 13] = [
    "cpu",
    "total",
    "read",
    "write",
    "io unplugs",
    "pc ",
    "throughput",
    "events",
    "skips",
    "input file",
    "allocation wait",
    "dispatch wait",
    "completion wait",
];

pub(super) fn is_event(line: &str) -> bool {
    let fields: Fields<'_> = line.split_whitespace().collect();
    is_event_fields(&fields)
}

fn is_event_fields(fields: &[&str]) -> bool {
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|c| c.is_ascii_digit());
    matches!(fields, [device, cpu, _, _, _, action, _, ..]
        if device.split_once(',').is_some_and(|(major, minor)| digits(major) && digits(minor))
            && digits(cpu)
            && action.len() <= 2
            && action.bytes().all(|c| c.is_ascii_alphabetic()))
}

pub(super) fn parse(line: &str, disk: &mut String) -> Result<Parsed, Fault> {
    let fields: Fields<'_> = line.split_whitespace().collect();
    if !is_event_fields(&fields) {
        let lower = line.trim_start().to_ascii_lowercase();
        if STATISTICS.iter().any(|start| lower.starts_with(start)) {
            return Ok(Parsed::Nothing);
        }
        let remedy = "mend or delete the line, and run blkparse without -f";
        return Err(Fault::new(format!("{} is not an event of blkparse", quoted(line)), remedy));
    }
    if !fields[5].eq_ignore_ascii_case("q") {
        return Ok(Parsed::Nothing);
    }
    let operation =
        match fields[6].trim_start_matches(['F', 'f']).bytes().next().map(|c| c.to_ascii_uppercase()) {
            Some(b'R') => Operation::Read,
            Some(b'W') => Operation::Write,
            None | Some(b'D' | b'N' | b'S') => return Ok(Parsed::Skipped),
            _ => return Err(Fault::bad_line(format!("the flags {} name no operation", quoted(fields[6])))),
        };
    match fields[7..] {
        [sector, "+", sectors, ..] => {
            disk.push_str(fields[0]);
            Ok(Parsed::Request(Entry {
                time_ns: time_ns(fields[3], 1_000_000_000)?,
                operation,
                offset: u128::from(whole(sector, "sector")?) * 512,
                length: u128::from(whole(sectors, "sector count")?) * 512,
                file_bytes: None,
            }))
        }
        // A bare flush has only the program's name, and a SCSI command its bytes in brackets.
        [next, ..] | [_, next, ..] if next.starts_with(['[', '(']) => Ok(Parsed::Skipped),
        _ => Err(Fault::bad_line(format!("{} lacks its `sector + count`", quoted(line)))),
    }
}
