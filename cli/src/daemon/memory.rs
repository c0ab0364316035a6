//! Staying alive and useful when memory is short.

use std::fs;
use std::path::Path;

use loris_interface::format_size;

/// With this much memory or more, the caches have their full default sizes.
const AMPLE_BYTES: u64 = 1 << 30;
const CACHE_BYTES_DEFAULT: u64 = 256 << 20;
pub(super) const CACHE_BYTES_MIN: u64 = 4 << 20;

/// Tells the kernel that it needs this process in order to free memory: it must not be made to wait
/// for dirty pages, which only it can clean, nor be killed. Only root may say so. Call this before
/// any thread is started, since threads inherit the first.
pub(super) fn protect() {
    let outcomes = [
        ("PR_SET_IO_FLUSHER", rustix::process::configure_io_flusher_behavior(true).map_err(Into::into)),
        ("oom_score_adj", fs::write("/proc/self/oom_score_adj", "-1000")),
    ];
    for (setting, outcome) in outcomes {
        if let (Err(error), true) = (outcome, rustix::process::geteuid().is_root()) {
            tracing::info!("cannot set {setting}, which protects the mount when memory is short: {error}");
        }
    }
}

/// The memory that this process can have.
#[derive(Clone, Copy)]
pub(super) struct Allowance(u64);

impl Allowance {
    /// The machine's memory, or the lowest limit of the cgroups that this process is in.
    pub(super) fn of_this_process() -> Self {
        let memberships = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let machine = rustix::system::sysinfo();
        let machine_bytes = u128::from(machine.totalram) * u128::from(machine.mem_unit);
        let limit = cgroup_limit(Path::new("/sys/fs/cgroup"), &memberships).unwrap_or(u64::MAX);
        Self(machine_bytes.try_into().map_or(limit, |bytes| limit.min(bytes)))
    }

    /// The size for a cache that has `default_bytes` where memory is ample.
    pub(super) fn scale(self, default_bytes: u64) -> u64 {
        (u128::from(default_bytes) * u128::from(self.0.min(AMPLE_BYTES)) / u128::from(AMPLE_BYTES)) as u64
    }

    /// The size of the page cache, and a warning if that is less than was `asked` for.
    pub(super) fn cache_bytes(self, asked: Option<u64>) -> (u64, Option<String>) {
        // The rest is for the other caches and queues.
        let most = self.0.saturating_sub(AMPLE_BYTES / 2).max(self.0 / 2);
        let granted = asked.unwrap_or(self.scale(CACHE_BYTES_DEFAULT)).min(most).max(CACHE_BYTES_MIN);
        let warning = asked.filter(|&asked| asked > granted).map(|_| {
            format!(
                "the cache gets {}, as there is only {} of memory",
                format_size(granted),
                format_size(self.0)
            )
        });
        (granted, warning)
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
    fn the_cache_fits_the_allowance() {
        assert_eq!(Allowance(8 << 30).cache_bytes(None), (256 << 20, None));
        assert_eq!(Allowance(8 << 30).cache_bytes(Some(7 << 30)), (7 << 30, None));
        assert_eq!(Allowance(128 << 20).cache_bytes(None), (32 << 20, None));
        let (granted, warning) = Allowance(128 << 20).cache_bytes(Some(1 << 30));
        assert!(granted == 64 << 20 && warning.unwrap().contains("only 128"));
    }
}
