//! What a user may set, and the limits that follow from it.

const MEBIBYTE: u64 = 1 << 20;

/// How to open a [`crate::Cache`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CacheOptions {
    /// The memory for contents, per-file state and changes that wait for the intent log. Less than
    /// 1 MiB counts as that. Requests in progress come on top.
    pub capacity_bytes: u64,
    /// Reads and writes of data files go straight to the store, as a block trace needs.
    pub bypass_data: bool,
    /// If the intent log is damaged, keep the records before the damage and give up the rest,
    /// instead of refusing to open. What the rest acknowledged is lost.
    pub salvage_log: bool,
    /// Do not read the intent log. The next checkpoint gives up all that it acknowledged.
    pub skip_log: bool,
}

impl CacheOptions {
    /// The smallest cache.
    const CAPACITY_BYTES_MIN: u64 = MEBIBYTE;

    /// A cache of `capacity_bytes`.
    pub fn new(capacity_bytes: u64) -> Self {
        Self { capacity_bytes, bypass_data: false, salvage_log: false, skip_log: false }
    }
}

impl Default for CacheOptions {
    fn default() -> Self {
        Self::new(256 * MEBIBYTE)
    }
}

/// How the capacity is shared out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) capacity_bytes: u64,
    pub(crate) spare_bytes: u64,
    pub(crate) journal_bytes: u64,
    /// For extents and slots: what the two above leave.
    pub(crate) table_bytes: u64,
    /// Above this a writer writes back itself. Capped, because a checkpoint may have to write twice
    /// this to a disk within a second or so.
    pub(crate) dirty_bytes_max: u64,
    /// Above this the background step writes back.
    pub(crate) dirty_bytes_background: u64,
    /// A file with this much dirty in long runs is being streamed, and is written back at once.
    pub(crate) stream_dirty_bytes: u64,
    /// Sequential traffic to a larger file passes through.
    pub(crate) stream_file_bytes: u64,
    pub(crate) read_ahead_bytes: u64,
}

impl Limits {
    pub(crate) fn new(options: &CacheOptions) -> Self {
        let capacity_bytes = options.capacity_bytes.max(CacheOptions::CAPACITY_BYTES_MIN);
        let share =
            |divisor: u64, mebibytes_max: u64| (capacity_bytes / divisor).min(mebibytes_max * MEBIBYTE);
        let (spare_bytes, journal_bytes) = (share(16, 16), share(32, 16));
        Self {
            capacity_bytes,
            spare_bytes,
            journal_bytes,
            table_bytes: capacity_bytes - spare_bytes - journal_bytes,
            dirty_bytes_max: share(2, 64),
            dirty_bytes_background: share(4, 32),
            stream_dirty_bytes: share(8, 8),
            stream_file_bytes: share(4, 32),
            read_ahead_bytes: share(16, 8),
        }
    }
}
