//! The published formats that are tables.

use super::fields::{Fields, Separator, plain_name, whole};
use super::table::{Measure, Operations, Table};
use crate::format::Format;

const SECTOR_BYTES: u64 = 512;
const SECOND_NS: u64 = 1_000_000_000;

/// What a column holds.
enum Role {
    /// Whole units of so many nanoseconds.
    Ticks(u64),
    Seconds,
    /// DiskSim writes milliseconds with a fraction, and MQSim whole nanoseconds in the same columns.
    DiskSimTime,
    Operation {
        reads: &'static [&'static str],
        writes: &'static [&'static str],
        skipped: &'static [&'static str],
    },
    Offset(u64),
    Size(u64),
    Host,
    Disk,
    Unused,
}

const fn operation(reads: &'static [&'static str], writes: &'static [&'static str]) -> Role {
    Role::Operation { reads, writes, skipped: &[] }
}

pub(super) struct Known {
    pub(super) format: Format,
    /// In their usual order, each with the plain names that a header may give it.
    columns: &'static [(&'static [&'static str], Role)],
    /// Whether rows may have further fields.
    open_ended: bool,
    /// Columns of bare numbers fit many tables: this must hold too before one is taken for the
    /// format.
    pub(super) is_typical: fn(&[Fields<'_>], Separator) -> bool,
}

fn number(row: &Fields<'_>, column: usize) -> Option<u64> {
    whole(row.get(column)?, "").ok()
}

pub(super) static KNOWN: [Known; 6] = [
    Known {
        format: Format::Msr,
        columns: &[
            (&["timestamp", "time"], Role::Ticks(100)),
            (&["hostname", "host"], Role::Host),
            (&["disknumber", "disk"], Role::Disk),
            (&["type", "readwrite"], operation(&["read"], &["write"])),
            (&["offset"], Role::Offset(1)),
            (&["size"], Role::Size(1)),
            (&["responsetime", "response"], Role::Unused),
        ],
        open_ended: false,
        is_typical: |_, _| true,
    },
    Known {
        format: Format::Spc,
        columns: &[
            (&["asu"], Role::Disk),
            (&["lba"], Role::Offset(SECTOR_BYTES)),
            (&["size"], Role::Size(1)),
            (&["opcode", "op"], operation(&["r"], &["w"])),
            (&["timestamp", "time"], Role::Seconds),
        ],
        open_ended: true,
        // The specification requires the fraction.
        is_typical: |rows, _| rows.iter().any(|row| row.get(4).is_some_and(|time| time.contains(['.', ',']))),
    },
    Known {
        format: Format::CloudPhysics,
        columns: &[
            (&["version"], Role::Unused),
            (&["time"], Role::Ticks(SECOND_NS)),
            (
                &["op"],
                // SCSI commands: READ and WRITE of 10, 6, 12 and 16 bytes, and those without file data.
                Role::Operation {
                    reads: &["28", "08", "8", "a8", "88"],
                    writes: &["2a", "0a", "a", "aa", "8a"],
                    skipped: &["00", "0", "12", "1a", "25", "35", "41", "42", "5a", "91", "93", "9e", "a0"],
                },
            ),
            (&["size"], Role::Size(1)),
            (&["lbn"], Role::Offset(SECTOR_BYTES)),
        ],
        open_ended: false,
        is_typical: |rows, _| {
            rows.iter().all(|row| {
                matches!(number(row, 0), Some(1 | 2))
                    && number(row, 3).is_some_and(|size| size % SECTOR_BYTES == 0)
            })
        },
    },
    Known {
        format: Format::Tencent,
        columns: &[
            (&["timestamp", "seconds"], Role::Ticks(SECOND_NS)),
            (&["offset", "sector"], Role::Offset(SECTOR_BYTES)),
            (&["size", "sectors"], Role::Size(SECTOR_BYTES)),
            (&["iotype", "op"], operation(&["0"], &["1"])),
            (&["volumeid", "volume"], Role::Disk),
        ],
        open_ended: false,
        // Seconds since 1970, in this century.
        is_typical: |rows, _| {
            rows.iter().all(|row| matches!(number(row, 0), Some(946_684_800..4_102_444_800)))
        },
    },
    Known {
        format: Format::DiskSim,
        columns: &[
            (&["timens", "arrivaltime", "time"], Role::DiskSimTime),
            (&["device", "devno"], Role::Disk),
            (&["sector", "blkno"], Role::Offset(SECTOR_BYTES)),
            (&["sectors", "bcount"], Role::Size(SECTOR_BYTES)),
            (&["op", "flags"], operation(&["1"], &["0"])),
        ],
        open_ended: false,
        is_typical: |_, separator| separator != Separator::Mark(','),
    },
    Known {
        format: Format::Arc,
        columns: &[
            (&["firstblock", "startingblock"], Role::Offset(SECTOR_BYTES)),
            (&["count", "numberofblocks"], Role::Size(SECTOR_BYTES)),
            (&["ignored", "ignore"], Role::Unused),
            (&["number", "requestnumber"], Role::Unused),
        ],
        open_ended: false,
        // Either the third column is blank with zeros, or the fourth counts the requests.
        is_typical: |rows, _| {
            let counts = |pair: &[Fields<'_>]| number(&pair[0], 3) < number(&pair[1], 3);
            rows.iter().all(|row| number(row, 2) == Some(0)) || rows.len() > 2 && rows.windows(2).all(counts)
        },
    },
];

impl Known {
    /// Whether any format has a column of this name.
    pub(super) fn is_column_name(name: &str) -> bool {
        let name = plain_name(name);
        KNOWN.iter().flat_map(|known| known.columns).any(|(names, _)| names.contains(&name.as_str()))
    }

    /// Where `header` has each column, if it names every one exactly once.
    pub(super) fn places_in(&self, header: &[&str]) -> Option<Vec<usize>> {
        let header: Vec<_> = header.iter().map(|name| plain_name(name)).collect();
        let place = |names: &[&str]| {
            let mut places = (0..header.len()).filter(|&place| names.contains(&header[place].as_str()));
            places.next().filter(|_| places.next().is_none())
        };
        self.columns.iter().map(|(names, _)| place(names)).collect()
    }

    /// The reader for `rows`, whose columns lie at `places` or else in the usual order.
    pub(super) fn table(
        &self,
        separator: Separator,
        places: Option<(Vec<usize>, usize)>,
        rows: &[Fields<'_>],
    ) -> Table {
        let count = self.columns.len();
        let (places, width) = places.unwrap_or_else(|| ((0..count).collect(), count));
        let width_min = places.iter().max().map_or(0, |last| last + 1);
        let unset = Measure { column: 0, unit: 1 };
        let mut table = Table {
            name: self.format.name(),
            separator,
            widths: width_min..=if self.open_ended { usize::MAX } else { width },
            header: None,
            time: None,
            time_has_fraction: false,
            operations: None,
            offset: unset,
            size: unset,
            disk: Vec::new(),
            numbers: Vec::new(),
        };
        let owned = |words: &[&str]| words.iter().map(|&word| word.to_owned()).collect();
        for ((_, role), column) in self.columns.iter().zip(places) {
            match *role {
                Role::Ticks(unit) => table.time = Some(Measure { column, unit }),
                Role::Seconds => {
                    (table.time, table.time_has_fraction) = (Some(Measure { column, unit: SECOND_NS }), true);
                }
                Role::DiskSimTime => {
                    table.time_has_fraction =
                        rows.iter().any(|row| row.get(column).is_some_and(|time| time.contains(['.', ','])));
                    table.time =
                        Some(Measure { column, unit: if table.time_has_fraction { 1_000_000 } else { 1 } });
                }
                Role::Operation { reads, writes, skipped } => {
                    table.operations =
                        Some(Operations { column, reads: owned(reads), writes: owned(writes), skipped });
                }
                Role::Offset(unit) => table.offset = Measure { column, unit },
                Role::Size(unit) => table.size = Measure { column, unit },
                Role::Host => table.disk.push(column),
                Role::Disk => {
                    table.disk.push(column);
                    table.numbers.push(column);
                }
                Role::Unused => table.numbers.push(column),
            }
        }
        table
    }
}
