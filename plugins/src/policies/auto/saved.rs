//! The heat that outlives a mount.

use serde::{Deserialize, Serialize};

use super::history::History;
use super::record::{Last, Record, Shape};
use super::wear::Day;
use crate::parts::Key;

const VERSION: u8 = 1;
/// At up to 38 bytes each, these stay within the 4 MiB that a policy may save.
const UNITS_MAX: usize = 100_000;

#[derive(Debug, Serialize, Deserialize)]
struct Unit {
    packed_file: u64,
    at: u64,
    age: u32,
    uses: f32,
    read: u16,
    shape: Shape,
    last: Last,
}

/// Where the units lie is not saved: the pool reports that after a mount, and is never out of date.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Saved {
    version: u8,
    pub(super) today: Day,
    cell_bytes: u64,
    units: Vec<Unit>,
}

impl Saved {
    /// The most valuable of the units that have been used.
    pub(super) fn encode(history: &History, today: Day) -> Vec<u8> {
        let used =
            history.table.range(..).filter(|record| record.uses > 0.0 && record.last != Last::Approached);
        let mut best: Vec<(f32, &Record)> =
            used.map(|record| (history.value(record) as f32, record)).collect();
        best.sort_by(|a, b| b.0.total_cmp(&a.0));
        let units = best.iter().take(UNITS_MAX).map(|&(_, record)| {
            let Record { key: Key { packed_file, at }, uses, read, shape, last, .. } = *record;
            Unit {
                packed_file,
                at,
                age: record.age(history.clock).min(u32::MAX.into()) as u32,
                uses,
                read,
                shape,
                last,
            }
        });
        let saved =
            Self { version: VERSION, today, cell_bytes: history.geometry.cell_bytes, units: units.collect() };
        postcard::to_stdvec(&saved).unwrap_or_default()
    }

    /// `None` for another version, or damage: heat is only a hint.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes::<Self>(bytes).ok().filter(|saved| saved.version == VERSION)
    }

    pub(super) fn apply(self, history: &mut History) {
        history.clock += u64::from(u32::MAX);
        let has_same_cells = self.cell_bytes == history.geometry.cell_bytes;
        for Unit { packed_file, at, age, uses, read, shape, last } in self.units.into_iter().rev() {
            let is_sound = (0.0..1e9).contains(&uses) && (at == 0) == (shape == Shape::File) && at < 1 << 47;
            if is_sound && (at == 0 || has_same_cells) {
                let blank = history.geometry.blank(Key { packed_file, at }, history.clock - u64::from(age));
                history.put(Record { uses, read, shape, last, ..blank });
            }
        }
    }
}
