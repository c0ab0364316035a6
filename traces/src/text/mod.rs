//! Traces that are text.

mod blkparse;
mod detect;
mod fields;
mod fio;
mod known;
mod lines;
mod table;

use std::collections::{HashMap, VecDeque};

use foldhash::fast::FixedState;

use self::fio::Fio;
use self::lines::{Line, Lines};
use self::table::Table;
use crate::compression::Bytes;
use crate::error::Fault;
use crate::format::Format;
use crate::request::{DISKS_MAX, Entry};

/// How many lines that are not blank are looked at to tell the format.
const HEAD_LINES: usize = 200;

/// What one line says.
enum Parsed {
    Request(Entry),
    /// A request that is neither a read nor a write.
    Skipped,
    /// Something else that belongs in the format.
    Nothing,
}

enum Parser {
    Table(Box<Table>),
    Blkparse,
    Fio(Fio),
}

pub(crate) struct TextReader {
    lines: Lines,
    /// Lines that were read to tell the format, and are yet to be parsed.
    head: VecDeque<Line>,
    current: Line,
    parser: Parser,
    /// The name of the current line's disk.
    disk: String,
    disks: HashMap<String, u32, FixedState>,
    pub(crate) skipped: u64,
}

impl TextReader {
    pub(crate) fn new(input: Bytes, format: &Format) -> Result<Self, Fault> {
        let mut lines = Lines::new(input)?;
        let mut head = Vec::new();
        let mut current = Line::default();
        while head.len() < HEAD_LINES && lines.read(&mut current)? {
            head.push(current.clone());
        }
        let (parser, first) = detect::choose(&head, format)?;
        let head = head.into_iter().skip(first).collect();
        Ok(Self { lines, head, current, parser, disk: String::new(), disks: HashMap::default(), skipped: 0 })
    }

    pub(crate) fn format_name(&self) -> &'static str {
        match &self.parser {
            Parser::Table(table) => table.name,
            Parser::Blkparse => Format::Blkparse.name(),
            Parser::Fio(_) => Format::Fio.name(),
        }
    }

    pub(crate) fn hint_if_empty(&self) -> &'static str {
        match self.parser {
            Parser::Blkparse => "only Q events are requests, so trace with `blktrace -a queue` or no filter",
            _ => "give a trace with at least one",
        }
    }

    /// The line of the last request.
    pub(crate) fn line(&self) -> u64 {
        self.current.number
    }

    pub(crate) fn read(&mut self) -> Result<Option<(u32, Entry)>, Fault> {
        loop {
            match self.head.pop_front() {
                Some(line) => self.current = line,
                None if self.lines.read(&mut self.current)? => {}
                None => return Ok(None),
            }
            let (text, disk) = (self.current.text.as_str(), &mut self.disk);
            disk.clear();
            let parsed = match &mut self.parser {
                Parser::Table(table) => table.parse(text, disk),
                Parser::Blkparse => blkparse::parse(text, disk),
                Parser::Fio(fio) => fio.parse(text, disk),
            };
            match parsed.map_err(|fault| fault.at(self.line()))? {
                Parsed::Request(entry) if entry.length > 0 => return Ok(Some((self.disk_number()?, entry))),
                Parsed::Request(_) | Parsed::Skipped => self.skipped += 1,
                Parsed::Nothing => {}
            }
        }
    }

    fn disk_number(&mut self) -> Result<u32, Fault> {
        if let Some(&number) = self.disks.get(&self.disk) {
            return Ok(number);
        }
        if self.disks.len() == DISKS_MAX {
            let cause = format!("the trace names more disks than the limit of {DISKS_MAX}");
            return Err(
                Fault::new(cause, "check which column is the disk, or split the trace").at(self.line())
            );
        }
        let number = self.disks.len() as u32;
        self.disks.insert(self.disk.clone(), number);
        Ok(number)
    }
}
