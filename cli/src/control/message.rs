//! What a client can ask, and the envelope of the answers.

use std::ffi::OsString;

use loris_interface::FileId;
use loris_logical::{Redundancy, Rule};
use serde::{Deserialize, Serialize};

use crate::devices::DeviceSpec;

/// Raised when a message changes its meaning. [`Hello`], [`Request::Unmounting`] and
/// [`Request::Unmounted`] never do, so that a newer command can unmount an older daemon.
pub(crate) const PROTOCOL_VERSION: u32 = 2;

/// How [`Request::Unmounted`] fails if all is durable, but the kernel has not let go of the pool.
pub(crate) const STILL_MOUNTED: &str = "the pool is synced, and a container or another mount namespace still \
                                        has it mounted; its devices will be released when that ends";

/// The daemon's first message.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub(crate) version: u32,
    /// The pool is no longer mounted, and the daemon is writing its last checkpoint.
    pub(crate) closing: bool,
}

/// One order. "The file" is the descriptor that comes with it; each variant names its result.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// [`super::PoolReport`]. Naming lost files takes a pass over the pool, so it is optional.
    Status { lost_files_max: usize, hottest_max: usize },
    /// [`super::Affected`].
    Affected { after: Option<FileId> },
    /// [`super::Whereabouts`] of the file, and of all below it if `recursive`.
    Locate { recursive: bool },
    /// [`super::Moved`].
    Move { tier: String },
    /// [`super::Moved`].
    Pin { tier: String },
    /// Nothing.
    Unpin,
    /// Nothing. `None` inherits again.
    SetPolicy { spec: Option<String> },
    /// [`super::Moved`]. `None` inherits again.
    SetRedundancy { redundancy: Option<Redundancy>, wait: bool },
    /// The list of rules.
    Rules,
    /// The new list of rules.
    AddRule { rule: Rule },
    /// The new list of rules. The first is number 1.
    RemoveRule { number: usize },
    /// A list of [`super::VolumeReport`].
    Volumes,
    /// Nothing. The file is the directory that gets the volume.
    CreateVolume { name: OsString, mode: u16, quota_bytes: Option<u64> },
    /// Nothing. The file is the directory that gets the copy; `source` is the top of a volume.
    CloneVolume { source: u64, name: OsString, snapshot: bool },
    /// Nothing. The file is the directory that holds the volume.
    DeleteVolume { name: OsString },
    /// Nothing. The file is the top of the volume.
    SetQuota { quota_bytes: Option<u64> },
    /// [`super::DeviceChange`].
    AddDevice { device: DeviceSpec, tier: String, rebalance: bool, force: bool },
    /// [`super::DeviceChange`]. `member` is an id or a recorded path.
    RemoveDevice { member: String, force: bool },
    /// [`super::DeviceChange`].
    ReplaceDevice { member: String, device: DeviceSpec, force: bool },
    /// [`super::Scrubbed`]. With `resume_at_mount`, the client's going stops it only until the next mount.
    Scrub {
        bytes_per_s: Option<u64>,
        #[serde(default)]
        restart: bool,
        #[serde(default)]
        resume_at_mount: bool,
    },
    /// [`super::Recorded`], once the client has shut its side down. The file takes the trace.
    Record,
    /// Nothing. Asks for leave before the client unmounts.
    Unmounting,
    /// Like [`Self::Unmounted`], but the daemon unmounts by itself, busy or not.
    ForceUnmount,
    /// Nothing, once all is durable and the devices are released. It follows [`Self::Unmounting`].
    Unmounted,
}

/// How far a job has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) files: u64,
    pub(crate) done: u64,
    pub(crate) total: Option<u64>,
    /// The seconds that it still needs, if the daemon can tell better than the client.
    #[serde(default)]
    pub(crate) left_s: Option<u64>,
    /// What had been done before this request.
    #[serde(default)]
    pub(crate) resumed: u64,
}

/// A message of the daemon after its [`Hello`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply<T> {
    Progress(Progress),
    Done(T),
    Failed(String),
}
