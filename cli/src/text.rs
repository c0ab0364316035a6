//! Putting names and tables on a terminal.

use std::ffi::OsStr;
use std::fmt::Write as _;
use std::io::{self, Write as _};
use std::os::unix::ffi::OsStrExt;

use loris_logical::DeviceStatus;
use serde::Serialize;

use crate::devices::is_dead;

/// A name of any bytes as text that cannot move the cursor, start a line or turn the line around.
pub(crate) fn shown(name: impl AsRef<OsStr>) -> String {
    escaped(name.as_ref(), is_unprintable)
}

/// A name of any bytes as Unicode, for JSON, which has its own escapes for control characters.
pub(crate) fn unicode(name: impl AsRef<OsStr>) -> String {
    escaped(name.as_ref(), |_| false)
}

/// Like [`shown`], for a message that may have several lines.
pub(crate) fn shown_lines(message: &str) -> String {
    escaped(message.as_ref(), |character| character != '\n' && is_unprintable(character))
}

fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escaped(name: &OsStr, needs_escape: impl Fn(char) -> bool) -> String {
    fn push_hex(text: &mut String, bytes: &[u8]) {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    let mut text = String::new();
    for chunk in name.as_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            if needs_escape(character) {
                push_hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(character);
            }
        }
        push_hex(&mut text, chunk.invalid());
    }
    text
}

/// `1 file`, `2 files`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// `part` of `whole` in whole percent, or a dash if there is no whole.
pub(crate) fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { "-".to_owned() } else { format!("{:.0}%", 100.0 * part as f64 / whole as f64) }
}

/// A length of time in its two largest units, such as `2d 7h`.
pub(crate) fn span(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        3600..86400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d {}h", seconds / 86400, seconds / 3600 % 24),
    }
}

/// Seconds since 1970 as a date and time in UTC. Those outside the years 1970 to 9999 are clamped.
pub(crate) fn date(seconds: i64) -> String {
    const LAST_S: i64 = 253_402_300_799;
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds.clamp(0, LAST_S) as u64);
    humantime::format_rfc3339_seconds(time).to_string()
}

/// What to call a device. One whose name another member has too is called by its id.
pub(crate) fn device_name(device: &DeviceStatus, all: &[DeviceStatus]) -> String {
    let DeviceStatus { id, name, .. } = device;
    match (all.iter().any(|other| other.name == *name && other.id != *id), is_dead(device)) {
        (false, _) => name.clone(),
        (true, true) => format!("{id} (last seen as {name})"),
        (true, false) => format!("{id} (now {name})"),
    }
}

/// Rows of text in aligned columns.
pub(crate) struct Table {
    right_aligned: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A table with these headings. One that starts with `>` heads a right-aligned column.
    pub(crate) fn new(headings: &[&str]) -> Self {
        Self {
            right_aligned: headings.iter().map(|heading| heading.starts_with('>')).collect(),
            rows: vec![headings.iter().map(|heading| heading.trim_start_matches('>').to_owned()).collect()],
        }
    }

    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().map(shown).collect());
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        let width = |column: usize| {
            self.rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
        };
        let widths: Vec<_> = (0..self.right_aligned.len()).map(|column| width(column).unwrap_or(0)).collect();
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).zip(&self.right_aligned);
            let cells = cells.map(|((cell, &width), &right)| match right {
                true => format!("{cell:>width$}"),
                false => format!("{cell:width$}"),
            });
            cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
        };
        self.rows.iter().map(line).collect()
    }
}

/// Writes `lines` to standard output. A reader that has gone, such as `head`, is no error.
pub(crate) fn print(lines: impl IntoIterator<Item = String>) -> io::Result<()> {
    write_out(lines.into_iter().map(|line| shown(line) + "\n").collect::<String>().as_bytes())
}

/// Writes `bytes` to standard output as they are.
pub(crate) fn write_out(bytes: &[u8]) -> io::Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

/// Tells the user something that is not the command's result.
pub(crate) fn note(message: &str) {
    let _ = writeln!(io::stderr(), "loris: {}", shown_lines(message));
}

/// The choice between text for people and JSON for programs.
#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Output {
    /// Print JSON instead of text
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

impl Output {
    pub(crate) fn show<T: Serialize>(
        self,
        report: &T,
        lines: impl FnOnce(&T) -> Vec<String>,
    ) -> anyhow::Result<()> {
        if self.json {
            Ok(write_out((serde_json::to_string_pretty(report)? + "\n").as_bytes())?)
        } else {
            Ok(print(lines(report))?)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_steer_the_terminal() {
        let name = OsStr::from_bytes(b"a\x1b[2J\n\xff\xc3\xa9\xe2\x80\xae");
        assert_eq!(shown(name), "a\\x1b[2J\\x0a\\xff\u{e9}\\xe2\\x80\\xae");
        assert_eq!(unicode(OsStr::from_bytes(b"a\n\xff")), "a\n\\xff");
        assert_eq!(shown_lines("a\n\x07"), "a\n\\x07");
    }

    #[test]
    fn any_time_can_be_shown() {
        assert_eq!([59, 61, 7260, 200_000].map(span), ["59s", "1m 1s", "2h 1m", "2d 7h"]);
        assert_eq!([i64::MIN, i64::MAX].map(date), ["1970-01-01T00:00:00Z", "9999-12-31T23:59:59Z"]);
    }

    #[test]
    fn columns_line_up() {
        let mut table = Table::new(&["NAME", ">SIZE", "NOTE"]);
        table.row(["a\tb", "1", ""].map(String::from));
        assert_eq!(table.lines(), ["NAME    SIZE  NOTE", "a\\x09b     1"]);
    }
}
