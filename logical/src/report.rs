//! What a pool tells its users.

use std::collections::BTreeMap;
use std::ops::Range;

use loris_interface::{DeviceKind, DeviceStats, FileId, ModuleHealth, VolumeId};
use serde::{Deserialize, Serialize};

/// The state of a pool.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The pool's id.
    pub pool: String,
    /// Why it takes no changes, if it does not.
    pub read_only: Option<String>,
    /// Its tiers, fastest first.
    pub tiers: Vec<TierStatus>,
    /// Its devices.
    pub devices: Vec<DeviceStatus>,
    /// What the mover has done since the mount.
    pub moves: MoveStatus,
    /// The policies in use.
    pub policies: Vec<PolicyStatus>,
    /// File data of which the slowest tier has no current copy.
    pub at_risk_bytes: u64,
    /// How much data is lost or short of redundancy, and which devices could be lost.
    #[serde(default)]
    pub protection: Protection,
    /// How far the slowest tier's copy of the metadata is behind.
    pub metadata_lag_s: f64,
    /// Files in which a read or a scrub has found a block with no good copy: up to a thousand.
    pub damaged_files: Vec<FileId>,
    /// Blocks rewritten from a copy on another device since the mount.
    pub repaired_blocks: u64,
    /// The background pass that converts, drains and rebuilds, or copies the metadata, while one is under way.
    pub sweep: Option<JobStatus>,
    /// Other things that need a user's attention.
    pub warnings: Vec<String>,
    /// Checkpoints since the mount.
    pub checkpoints: u64,
    /// The scrub that has begun and not ended.
    #[serde(default)]
    pub scrub: Option<ScrubStatus>,
    /// The last scrub that came to its end.
    #[serde(default)]
    pub last_scrub: Option<LastScrub>,
}

/// How safe the data of a pool is. Data that several files or snapshots share counts once for each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Protection {
    /// File data that can be read, and has less redundancy than is set for it.
    pub under_protected_bytes: u64,
    /// File data that cannot be read. A stripe that lacks a device counts in full.
    pub lost_bytes: u64,
    /// The ids of the devices of which any one could be lost now, with nothing going missing.
    pub can_lose: Vec<String>,
    /// The counts may be too low: a pass has yet to reach some files whose redundancy was raised, or
    /// to count a volume that an earlier version wrote.
    pub is_being_counted: bool,
    /// Some files could not be given the pin or the kind of redundancy that is set for them.
    pub is_unfinished: bool,
    /// More files are damaged than could be recorded. A scrub finds them again.
    pub has_unlisted_damage: bool,
}

/// One tier. Traffic is file data since the mount, without the mover's.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TierStatus {
    /// Its name.
    pub name: String,
    /// What its devices hold when full.
    pub capacity_bytes: u64,
    /// What they hold.
    pub used_bytes: u64,
    /// Read requests for which it was the slowest tier involved.
    pub reads: u64,
    /// Write requests for which it was the slowest tier involved.
    pub writes: u64,
    /// Bytes read from it.
    pub read_bytes: u64,
    /// Bytes written to it.
    pub written_bytes: u64,
}

/// What a device is to its pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DeviceState {
    /// In use.
    Online,
    /// Being emptied, to leave the pool.
    Draining,
    /// Back after an absence, and not read until it has been checked against the pool.
    Stale,
    /// It failed a write or a flush.
    Failed,
    /// It was not there at the mount.
    Missing,
}

/// One device.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeviceStatus {
    /// Its id.
    pub id: String,
    /// Its path, or the last one known.
    pub name: String,
    /// Its tier's name.
    pub tier: String,
    /// Its layout.
    pub kind: DeviceKind,
    /// Its state.
    pub state: DeviceState,
    /// What it holds when full.
    pub capacity_bytes: u64,
    /// What it holds.
    pub used_bytes: u64,
    /// Whether it is in service and has all of the pool's metadata.
    #[serde(default)]
    pub holds_metadata: bool,
    /// Its faults since the mount.
    pub health: ModuleHealth,
    /// Its faults since it joined the pool.
    #[serde(default)]
    pub errors: DeviceErrors,
    /// Its traffic since the mount.
    pub stats: DeviceStats,
}

/// The faults of one device, over all mounts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeviceErrors {
    /// Reads that it failed.
    pub read_errors: u64,
    /// Blocks that did not match their checksum.
    pub checksum_errors: u64,
    /// How often it has stopped taking writes.
    pub write_failures: u64,
    /// The read and checksum errors since the last scrub that left it clean.
    pub uncleared: u64,
    /// The bad blocks and other damage that the last scrub of it could not repair.
    pub unrepaired: u64,
}

/// The mover's counters.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MoveStatus {
    /// Proposals waiting.
    pub queued: u64,
    /// Proposals carried out.
    pub done: u64,
    /// Proposals refused.
    pub refused: u64,
    /// Bytes copied to a faster tier.
    pub promoted_bytes: u64,
    /// Bytes copied to a slower tier, or within one.
    pub demoted_bytes: u64,
}

/// One policy in use.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PolicyStatus {
    /// Its specification.
    pub spec: String,
    /// Why a safe policy stands in for it, if one does.
    pub set_aside: Option<String>,
    /// Its own figures.
    pub gauges: BTreeMap<String, f64>,
}

/// How far some long work has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobStatus {
    /// Units done.
    pub done: u64,
    /// Units in all, as far as is known.
    pub total: u64,
}

/// One volume.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VolumeStatus {
    /// Its id.
    pub id: VolumeId,
    /// An id that no other volume of any pool has, in hexadecimal.
    #[serde(default)]
    pub global_id: String,
    /// When it was made, in seconds since 1970. Not known for a volume made in format 1.
    #[serde(default)]
    pub created_s: Option<i64>,
    /// The volume that it was cloned from.
    pub origin: Option<VolumeId>,
    /// Whether it is a read-only snapshot.
    pub snapshot: bool,
    /// Its files.
    pub files: u64,
    /// Their allocated bytes, shared or not, without redundancy.
    pub used_bytes: u64,
    /// The limit on that.
    pub quota_bytes: Option<u64>,
}

/// The settings in force for one file, and where its data is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Location {
    /// File data held on each tier, by name. Every tier is listed.
    pub bytes: BTreeMap<String, u64>,
    /// File data that cannot be read.
    pub lost_bytes: u64,
    /// File data that can be read, and has less redundancy than is set for it.
    #[serde(default)]
    pub under_protected_bytes: u64,
    /// The first thousand ranges.
    pub ranges: Vec<RangeLocation>,
    /// Its policy's specification.
    pub policy: String,
    /// Its redundancy.
    pub redundancy: String,
    /// The tier that it is pinned to.
    pub pin: Option<String>,
    /// Its heat, in its policy's unit.
    pub heat: Option<f64>,
    /// The reason for its last move.
    pub last_move: Option<String>,
}

/// One range of a file.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RangeLocation {
    /// Its bytes.
    pub range: Range<u64>,
    /// Its copies.
    pub copies: Vec<CopyLocation>,
}

/// One copy of a range.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CopyLocation {
    /// Its tier's name.
    pub tier: String,
    /// Its devices' names.
    pub devices: Vec<String>,
    /// How many of those hold parity.
    pub parity: u8,
    /// Whether it holds older data than the file does.
    pub behind: bool,
}

/// What a scrub has found so far.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubReport {
    /// Bytes verified.
    pub verified_bytes: u64,
    /// About how many there are to verify.
    pub total_bytes: u64,
    /// Blocks rewritten from a good copy.
    pub repaired_blocks: u64,
    /// Files with a block that has no good copy: the first thousand.
    pub damaged_files: Vec<FileId>,
    /// Other damage that could not be repaired: the first thousand.
    pub problems: Vec<String>,
    /// The bad blocks and other damage that could not be repaired, listed above or not.
    #[serde(default)]
    pub unrepaired: u64,
    /// How much of `verified_bytes` had been verified when this caller took the scrub up.
    #[serde(default)]
    pub resumed_bytes: u64,
}

/// How to scrub.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ScrubOptions {
    /// The most to read from each device in a second. It replaces the rate of a scrub under way.
    pub bytes_per_s: Option<u64>,
    /// Whether to start from the beginning even if a scrub has come part of the way.
    pub restart: bool,
}

impl ScrubOptions {
    /// With these values for the fields of the same names.
    pub fn new(bytes_per_s: Option<u64>, restart: bool) -> Self {
        Self { bytes_per_s, restart }
    }
}

/// How long a scrub rests once no one follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ScrubStop {
    /// Until someone follows it again.
    UntilAsked,
    /// The same, but at most until the next writable mount, after which it goes on by itself.
    UntilMounted,
}

/// Who drives a scrub.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ScrubState {
    /// A command.
    Running,
    /// The pool itself, since an unmount or a crash interrupted it.
    Background,
    /// No one.
    Paused,
}

/// A scrub that has begun and not ended.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubStatus {
    /// Who drives it.
    pub state: ScrubState,
    /// When it began, in seconds since 1970.
    pub started_s: i64,
    /// The most that it reads from each device in a second.
    pub bytes_per_s: Option<u64>,
    /// Bytes verified.
    pub verified_bytes: u64,
    /// About how many there are to verify.
    pub total_bytes: u64,
    /// About how many seconds it still needs, if that can be told.
    pub left_s: Option<u64>,
    /// Blocks rewritten from a good copy.
    pub repaired_blocks: u64,
    /// Bad blocks and other damage that could not be repaired.
    pub unrepaired: u64,
}

/// A scrub that came to its end.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LastScrub {
    /// When it began, in seconds since 1970.
    pub started_s: i64,
    /// When it ended.
    pub ended_s: i64,
    /// Bytes verified.
    pub verified_bytes: u64,
    /// Blocks rewritten from a good copy.
    pub repaired_blocks: u64,
    /// Bad blocks and other damage that could not be repaired.
    pub unrepaired: u64,
    /// The ids of the members that were out of service, and so were not verified.
    pub skipped_devices: Vec<String>,
}
