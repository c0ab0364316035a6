//! What a request does not say about its caller, from `/proc`. Only set-id files need any of it.

use std::fs;

use super::abi::InHeader;

const CAP_FSETID: u32 = 4;
/// How often a caller is looked at that has yet to fall asleep.
const LOOKS_MAX: usize = 100;

/// The thread that made a request, and waits for its reply.
#[derive(Clone, Copy)]
pub(super) struct Process {
    pub(super) uid: u32,
    gid: u32,
    /// Zero if it is outside this process's PID namespace.
    thread: u32,
}

impl Process {
    pub(super) fn of(header: &InHeader) -> Self {
        Self { uid: header.uid, gid: header.gid, thread: header.pid }
    }

    /// A request carries only the primary group.
    pub(super) fn is_in_group(self, gid: u32) -> bool {
        let lists_it = |groups: String| groups.split_whitespace().any(|group| group.parse() == Ok(gid));
        self.gid == gid || self.status("Groups:").is_some_and(lists_it)
    }

    /// Whether it has `CAP_FSETID`, and not merely within a user namespace of its own. Where that
    /// cannot be seen, root has it.
    pub(super) fn may_keep_set_id(self) -> bool {
        let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/user")).ok();
        let seen = || {
            let capabilities = u64::from_str_radix(self.status("CapEff:")?.trim(), 16).ok()?;
            Some(
                capabilities >> CAP_FSETID & 1 == 1
                    && namespace(&self.thread.to_string())? == namespace("self")?,
            )
        };
        seen().unwrap_or(self.uid == 0)
    }

    /// Whether its system call is a `chown(-1, -1)`, if that can be seen.
    pub(super) fn is_in_empty_chown(self) -> Option<bool> {
        for _ in 0..LOOKS_MAX {
            let call = fs::read_to_string(format!("/proc/{}/syscall", self.thread)).ok()?;
            if !call.starts_with("running") {
                return Some(is_empty_chown(&call));
            }
            std::thread::sleep(std::time::Duration::from_micros(100));
        }
        None
    }

    fn status(self, key: &str) -> Option<String> {
        let status = fs::read(format!("/proc/{}/status", self.thread)).ok()?;
        String::from_utf8_lossy(&status).lines().find_map(|line| line.strip_prefix(key)).map(str::to_owned)
    }
}

/// The numbers of system calls differ between architectures, so this goes by the arguments: two ids
/// of -1 after a path or descriptor, or after both. No call that writes to a file has those.
fn is_empty_chown(call: &str) -> bool {
    let is_no_id: Vec<bool> =
        call.split(' ').skip(2).take(3).map(|word| word.ends_with("ffffffff")).collect();
    is_no_id.windows(2).any(|ids| ids == [true, true])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_chown_is_told_from_a_write() {
        assert!(is_empty_chown("93 0x3 0xffffffff 0xffffffff 0x0 0x0 0x0 0x7ffc 0x7f4e"));
        assert!(is_empty_chown("260 0xffffff9c 0x55d0 0xffffffffffffffff 0xffffffff 0x0 0x0 0x7ffc 0x7f4e"));
        assert!(!is_empty_chown("328 0x3 0x7ffc 0x1 0xffffffffffffffff 0xffffffff 0x0 0x7ffc 0x7f4e"));
        assert!(!is_empty_chown("-1 0x7ffc 0x7f4e"));
    }
}
