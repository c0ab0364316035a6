//! Staying alive and useful when memory is short.

use std::fs;
use std::path::Path;

use loris_interface::format_size;

/// What the daemon takes whatever the sizes of its caches: this, and more for each device.
const FIXED_BYTES: u64 = 64 << 20;
const DEVICE_BYTES: u64 = 16 << 20;
/// With this much memory beyond that, the caches and queues have their full sizes.
const AMPLE_BYTES: u64 = 1 << 30;
/// Their sizes are never less than they are with this much.
const SPARE_BYTES_MIN: u64 = 16 << 20;
const CACHE_BYTES_DEFAULT: u64 = 256 << 20;
pub(super) const CACHE_BYTES_MIN: u64 = 4 << 20;
const THREADS_MIN: usize = 4;
/// mimalloc's `mi_option_purge_delay`, for which its Rust bindings have no name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

/// Tells the kernel that it needs this process in order to free memory: it must not be made to wait
/// for dirty pages, which only it can clean, nor be killed. That takes `CAP_SYS_RESOURCE`. Call this
/// before any thread is started, since threads inherit the first. Returns whether it was granted.
pub(super) fn protect() -> bool {
    let outcomes = [
        ("PR_SET_IO_FLUSHER", rustix::process::configure_io_flusher_behavior(true).map_err(Into::into)),
        ("oom_score_adj", fs::write("/proc/self/oom_score_adj", "-1000")),
    ];
    for (setting, outcome) in &outcomes {
        if let (Err(error), true) = (outcome, rustix::process::geteuid().is_root()) {
            tracing::info!("cannot set {setting}, which protects the mount when memory is short: {error}");
        }
    }
    outcomes.iter().all(|(_, outcome)| outcome.is_ok())
}

/// Gives up what this process has inherited of [`protect`].
pub(super) fn unprotect() -> std::io::Result<()> {
    // Whoever may not clear this could not have set it.
    let _ = rustix::process::configure_io_flusher_behavior(false);
    let is_spared = fs::read("/proc/self/oom_score_adj").is_ok_and(|score| score.starts_with(b"-"));
    if is_spared { fs::write("/proc/self/oom_score_adj", "0") } else { Ok(()) }
}

/// The memory that the daemon can have.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    limit_bytes: u64,
    fixed_bytes: u64,
}

impl Allowance {
    /// The machine's memory, or the lowest limit of the cgroups that this process is in.
    pub(super) fn for_pool(devices: usize) -> Self {
        let memberships = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let machine = rustix::system::sysinfo();
        let machine_bytes = u128::from(machine.totalram) * u128::from(machine.mem_unit);
        let limit = cgroup_limit(Path::new("/sys/fs/cgroup"), &memberships).unwrap_or(u64::MAX);
        Self::new(machine_bytes.try_into().map_or(limit, |bytes| limit.min(bytes)), devices)
    }

    fn new(limit_bytes: u64, devices: usize) -> Self {
        Self { limit_bytes, fixed_bytes: FIXED_BYTES + devices as u64 * DEVICE_BYTES }
    }

    fn spare_bytes(self) -> u64 {
        self.limit_bytes.saturating_sub(self.fixed_bytes)
    }

    fn is_tight(self) -> bool {
        self.spare_bytes() < AMPLE_BYTES
    }

    /// Where memory is short, has the allocator give back at once what is freed. It otherwise waits a
    /// second, which is faster, but can take as much again as is in use.
    #[allow(unsafe_code, reason = "the allocator's options are set through its C interface")]
    pub(super) fn tune_allocator(self) {
        if self.is_tight() {
            // SAFETY: this stores one number, and no other thread is running that could read it.
            unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, 0) }
        }
    }

    /// The size for a cache or queue that has `default_bytes` where memory is ample.
    pub(super) fn scale(self, default_bytes: u64) -> u64 {
        let spare_bytes = self.spare_bytes().clamp(SPARE_BYTES_MIN, AMPLE_BYTES);
        (u128::from(default_bytes) * u128::from(spare_bytes) / u128::from(AMPLE_BYTES)) as u64
    }

    /// The allocator keeps some memory for each thread.
    pub(super) fn threads(self, default: usize) -> usize {
        THREADS_MIN.max(self.scale(default as u64) as usize)
    }

    /// The size of the page cache, which may be less than was `asked` for.
    pub(super) fn cache_bytes(self, asked: Option<u64>) -> u64 {
        let most = self.spare_bytes().saturating_sub(self.scale(AMPLE_BYTES - CACHE_BYTES_DEFAULT));
        asked.map_or(self.scale(CACHE_BYTES_DEFAULT), |asked| asked.min(most)).max(CACHE_BYTES_MIN)
    }

    /// What to tell a user who has `asked` for a cache, and whose daemon `is_protected` or not.
    pub(super) fn warnings(self, asked: Option<u64>, is_protected: bool) -> Vec<String> {
        let (limit, cache_bytes) = (format_size(self.limit_bytes), self.cache_bytes(asked));
        let needed_bytes = self.fixed_bytes + 2 * SPARE_BYTES_MIN;
        let mut warnings = Vec::new();
        if asked.is_some_and(|asked| asked > cache_bytes) {
            warnings.push(format!(
                "the cache gets {}, as there is only {limit} of memory",
                format_size(cache_bytes)
            ));
        }
        if self.limit_bytes < needed_bytes {
            warnings
                .push(format!("this pool needs {} of memory, and has {limit}", format_size(needed_bytes)));
        }
        if self.is_tight() && !is_protected {
            warnings.push(format!(
                "with {limit} of memory and without CAP_SYS_RESOURCE, the daemon may be killed or stall \
                 when memory runs out"
            ));
        }
        warnings
    }
}

/// `memberships` is `/proc/self/cgroup`, and `top` is where cgroups of either version are mounted.
fn cgroup_limit(top: &Path, memberships: &str) -> Option<u64> {
    let limits = memberships.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (top, files): (_, &[&str]) = match controllers {
            "" => (top.to_owned(), &["memory.max", "memory.high"]),
            "memory" => (top.join("memory"), &["memory.limit_in_bytes"]),
            _ => return None,
        };
        let paths =
            Path::new(group).ancestors().flat_map(|group| files.iter().map(move |file| group.join(file)));
        paths.filter_map(|path| fs::read_to_string(top.join(path)).ok()?.trim().parse::<u64>().ok()).min()
    });
    limits.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_any_enclosing_group_counts() {
        let top = tempfile::tempdir().unwrap();
        fs::create_dir_all(top.path().join("a/b")).unwrap();
        fs::create_dir_all(top.path().join("memory/old")).unwrap();
        for (file, limit) in [
            ("a/b/memory.max", "max\n"),
            ("a/memory.high", "700\n"),
            ("memory/old/memory.limit_in_bytes", "500\n"),
        ] {
            fs::write(top.path().join(file), limit).unwrap();
        }
        assert_eq!(cgroup_limit(top.path(), "0::/a/b\n"), Some(700));
        assert_eq!(cgroup_limit(top.path(), "4:memory:/old\n1:cpu:/a\n0::/\n"), Some(500));
        assert_eq!(cgroup_limit(top.path(), "0::/\n"), None);
    }

    #[test]
    #[allow(unsafe_code, reason = "the allocator's options are read through its C interface")]
    fn the_allocators_option_is_the_one_that_is_a_second_by_default() {
        // SAFETY: this reads one number, which no test changes.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(PURGE_DELAY) }, 1000);
    }

    #[test]
    fn the_cache_fits_the_allowance() {
        let [ample, tight] = [8 << 30, 128 << 20].map(|limit_bytes| Allowance::new(limit_bytes, 2));
        assert_eq!([None, Some(7 << 30)].map(|asked| ample.cache_bytes(asked)), [256 << 20, 7 << 30]);
        assert_eq!([None, Some(1 << 30)].map(|asked| tight.cache_bytes(asked)), [8 << 20; 2]);
        assert_eq!([ample, tight].map(|allowance| allowance.threads(24)), [24, 4]);
        assert!(ample.warnings(Some(1 << 30), false).is_empty() && tight.warnings(None, true).is_empty());
        let warnings = Allowance::new(128 << 20, 3).warnings(Some(1 << 30), false).join("\n");
        assert!(
            ["only 128", "needs 144", "CAP_SYS_RESOURCE"].iter().all(|part| warnings.contains(part)),
            "{warnings}"
        );
    }
}
