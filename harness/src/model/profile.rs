//! A drive, by the figures on its data sheet.

use loris_interface::{BLOCK_BYTES, DeviceKind};
use serde::Deserialize;

use super::Direction;
use crate::{Error, Result, document};

macro_rules! built_in {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../../profiles/", $name, ".toml")))),*] };
}

const BUILT_IN: &[(&str, &str)] = built_in![
    "wd5000aaks",
    "vertex3",
    "hdd",
    "nvme",
    "cheetah15k",
    "x25e",
    "wd7500aaks",
    "agility",
    "sp2504c",
    "slow-flash",
    "st3320418as"
];

/// How fast a modelled drive is.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    name: String,
    figures: Figures,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Figures {
    pub(super) kind: DeviceKind,
    read_mb_per_s: f64,
    write_mb_per_s: f64,
    /// Random 4 KiB requests a second: one at a time on an HDD, `parallelism` at a time on an SSD.
    read_iops: f64,
    write_iops: f64,
    rpm: Option<f64>,
    track_seek_ms: Option<f64>,
    parallelism: Option<u32>,
}

impl Profile {
    /// The names of the built-in profiles.
    pub fn names() -> impl Iterator<Item = &'static str> {
        BUILT_IN.iter().map(|(name, _)| *name)
    }

    /// The built-in profile called `name`, or else the TOML file at that path.
    pub fn load(name: &str) -> Result<Self> {
        let figures: Figures = document::load("drive profile", name, BUILT_IN)?;
        figures.check().map_err(|reason| Error::File { path: name.into(), reason })?;
        Ok(Self { name: document::stem(name), figures })
    }

    /// The disk of the Loris tiering paper.
    pub(crate) fn default_hdd() -> Self {
        Self::load("wd5000aaks").expect("a test loads every built-in profile")
    }

    /// The SSD of the Loris tiering paper.
    pub(crate) fn default_ssd() -> Self {
        Self::load("vertex3").expect("a test loads every built-in profile")
    }

    /// Its built-in name, or its file's.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether it seeks.
    pub fn kind(&self) -> DeviceKind {
        self.figures.kind
    }

    /// The time that it needs for one lone read of `bytes` at a random place, in seconds.
    pub(crate) fn random_read_s(&self, bytes: u64) -> f64 {
        self.figures.access_s(Direction::Read) + self.figures.transfer_s(Direction::Read, bytes)
    }

    /// The time that `bytes` add to a long write, in seconds.
    pub(crate) fn streamed_write_s(&self, bytes: u64) -> f64 {
        self.figures.transfer_s(Direction::Write, bytes)
    }

    pub(super) fn figures(&self) -> Figures {
        self.figures
    }
}

impl Figures {
    pub(super) fn bytes_per_s(&self, direction: Direction) -> f64 {
        1e6 * if direction == Direction::Read { self.read_mb_per_s } else { self.write_mb_per_s }
    }

    pub(super) fn iops(&self, direction: Direction) -> f64 {
        if direction == Direction::Read { self.read_iops } else { self.write_iops }
    }

    pub(super) fn parallelism(&self) -> usize {
        self.parallelism.unwrap_or(1) as usize
    }

    pub(super) fn rotation_s(&self) -> f64 {
        60.0 / self.rpm.unwrap_or(7200.0)
    }

    pub(super) fn track_seek_s(&self) -> f64 {
        self.track_seek_ms.unwrap_or(1.0) / 1e3
    }

    pub(super) fn transfer_s(&self, direction: Direction, bytes: u64) -> f64 {
        bytes as f64 / self.bytes_per_s(direction)
    }

    /// What a random request costs on average before its first byte moves.
    pub(super) fn access_s(&self, direction: Direction) -> f64 {
        self.parallelism() as f64 / self.iops(direction) - self.transfer_s(direction, BLOCK_BYTES)
    }

    fn check(&self) -> Result<(), String> {
        let limits = [
            ("read_mb_per_s", Some(self.read_mb_per_s), 0.1, 1e6),
            ("write_mb_per_s", Some(self.write_mb_per_s), 0.1, 1e6),
            ("read_iops", Some(self.read_iops), 1.0, 1e8),
            ("write_iops", Some(self.write_iops), 1.0, 1e8),
            ("rpm", self.rpm, 1000.0, 100_000.0),
            ("track_seek_ms", self.track_seek_ms, 0.0, 100.0),
            ("parallelism", self.parallelism.map(f64::from), 1.0, 1024.0),
        ];
        for (key, value, least, most) in limits {
            if let Some(value) = value.filter(|value| !(least..=most).contains(value)) {
                return Err(format!("{key} is {value}: it must be from {least} to {most}"));
            }
        }
        let rotates = self.kind == DeviceKind::Hdd;
        if rotates && self.parallelism.is_some() {
            return Err("an HDD serves one request at a time: remove parallelism".into());
        }
        if !rotates && (self.rpm.is_some() || self.track_seek_ms.is_some()) {
            return Err("an SSD does not seek: remove rpm and track_seek_ms".into());
        }
        for (direction, key) in [(Direction::Read, "read_iops"), (Direction::Write, "write_iops")] {
            let positioning_s = if rotates { self.rotation_s() / 2.0 + self.track_seek_s() } else { 0.0 };
            let most = 1.0 / (positioning_s + self.transfer_s(direction, BLOCK_BYTES));
            if self.iops(direction) > most {
                let cause =
                    if rotates { "rpm, track_seek_ms and bandwidth allow" } else { "bandwidth allows" };
                return Err(format!("{key} is {}, but its {cause} at most {most:.0}", self.iops(direction)));
            }
        }
        Ok(())
    }
}
