//! Bytes to lines: encodings, line endings, blank lines and comments.

use std::io::{BufRead, BufReader};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::compression::{Bytes, peek};
use crate::error::Fault;
use crate::request::LINE_BYTES_MAX;

/// A trimmed line that says something.
#[derive(Clone, Default)]
pub(super) struct Line {
    pub(super) number: u64,
    pub(super) text: String,
}

pub(super) struct Lines {
    input: BufReader<Bytes>,
    bytes: Vec<u8>,
    number: u64,
    after_return: bool,
}

impl Lines {
    pub(super) fn new(input: Bytes) -> Result<Self, Fault> {
        const UNPACK: &str = "unpack it and give the trace inside";
        let (start, input) = peek(input, 262)?;
        let wide = match start[..] {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                return Err(Fault::new("it is in UTF-32", "save it as UTF-8"));
            }
            [b'P', b'K', 3, 4, ..] => {
                let remedy = format!("{UNPACK}, or save the sheet as CSV");
                return Err(Fault::new("it is a zip archive or a spreadsheet", remedy));
            }
            [.., b'u', b's', b't', b'a', b'r'] if start.contains(&0) => {
                return Err(Fault::new("it is a tar archive", UNPACK));
            }
            [_, 0x74, 0x61, 0x65, ..] | [0x65, 0x61, 0x74, _, ..] if start.contains(&0) => {
                return Err(Fault::new("it is blktrace's binary output", "turn it into text with blkparse"));
            }
            [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0, ..] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f, ..] => Some(UTF_16BE),
            _ => None,
        };
        let input = match wide {
            Some(_) => Box::new(DecodeReaderBytesBuilder::new().encoding(wide).build(input)),
            None => input,
        };
        Ok(Self {
            input: BufReader::with_capacity(1 << 16, input),
            bytes: Vec::new(),
            number: 0,
            after_return: false,
        })
    }

    /// Fills in the next line that is neither blank nor a comment, if there is one.
    pub(super) fn read(&mut self, line: &mut Line) -> Result<bool, Fault> {
        while self.read_bytes()? {
            // Only titles and the names of disks can be other than ASCII, and any code page will do
            // for those as long as different names stay different.
            let latin: String;
            let text = match str::from_utf8(&self.bytes) {
                Ok(text) => text,
                Err(_) => {
                    latin = self.bytes.iter().map(|&byte| char::from(byte)).collect();
                    &latin
                }
            };
            // A leading tab is an empty first cell. 0x1a is how DOS ends a file.
            let padding = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}');
            let text = text.trim_end_matches(padding).trim_start_matches(|c| c != '\t' && padding(c));
            if is_comment(text) || text.chars().all(|c| padding(c) || ",;|\"".contains(c)) {
                continue;
            }
            line.number = self.number;
            text.clone_into(&mut line.text);
            return Ok(true);
        }
        Ok(false)
    }

    fn read_bytes(&mut self) -> Result<bool, Fault> {
        self.bytes.clear();
        self.number += 1;
        loop {
            let buffer = self.input.fill_buf()?;
            let Some(&first) = buffer.first() else { return Ok(!self.bytes.is_empty()) };
            if std::mem::take(&mut self.after_return) && first == b'\n' {
                self.input.consume(1);
                continue;
            }
            let length =
                buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r' | 0)).unwrap_or(buffer.len());
            let ending = buffer.get(length).copied();
            if ending == Some(0) {
                let remedy = "give a text trace, plain or in gzip, bzip2, xz or zstd, or a Loris recording";
                return Err(Fault::new("this is binary data, not text", remedy).at(self.number));
            }
            if self.bytes.len() + length > LINE_BYTES_MAX {
                let cause = format!("the line is longer than the limit of {LINE_BYTES_MAX} bytes");
                return Err(Fault::new(cause, "give a trace with one request to a line").at(self.number));
            }
            self.bytes.extend_from_slice(&buffer[..length]);
            self.input.consume(length + usize::from(ending.is_some()));
            if let Some(ending) = ending {
                self.after_return = ending == b'\r';
                return Ok(true);
            }
        }
    }
}

/// A spreadsheet's errors start like comments, but stand in rows that must not vanish.
fn is_comment(text: &str) -> bool {
    const ERRORS: [&str; 7] = ["DIV/0!", "N/A", "NAME?", "NULL!", "NUM!", "REF!", "VALUE!"];
    text.strip_prefix('#').is_some_and(|rest| !ERRORS.iter().any(|error| rest.starts_with(error)))
}
