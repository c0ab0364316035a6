//! What the daemon's threads share.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, anyhow};
use loris_interface::{Clock, FileId, Store, SystemClock};
use loris_naming::fuse::{MappedFiles, Notifier};
use loris_stack::Stack;
use parking_lot::{Mutex, RwLock};

use super::MountOptions;
use super::events::Herald;
use super::farewell::Farewell;
use crate::mounts::MountNumber;
use crate::text::unicode;

pub(super) struct Daemon {
    /// Read-locked by whoever uses the stack, so that closing waits for them and then owns it.
    pub(super) stack: RwLock<Option<Stack>>,
    pub(super) clock: Arc<SystemClock>,
    pub(super) options: MountOptions,
    pub(super) point: PathBuf,
    pub(super) number: MountNumber,
    /// The daemon's end of the FUSE connection, to see whether the kernel still holds the other.
    pub(super) connection: OwnedFd,
    pub(super) mapped_files: MappedFiles,
    pub(super) notifier: Notifier,
    pub(super) metrics: Option<SocketAddr>,
    pub(super) quiet: AtomicBool,
    pub(super) recording: AtomicBool,
    /// Held while the rules are read, changed and written back.
    pub(super) rules: Mutex<()>,
    /// The daemon has been told to unmount by itself.
    pub(super) leaving: AtomicBool,
    pub(super) stopping: AtomicBool,
    pub(super) farewell: Farewell,
    pub(super) herald: Herald,
}

impl Daemon {
    /// Runs `work` on the stack, unless the pool is being closed.
    pub(super) fn with_stack<T>(&self, work: impl FnOnce(&Stack) -> Result<T>) -> Result<T> {
        let stack = self.stack.read();
        let stack = stack.as_ref().filter(|_| !self.is_stopping()).context("the pool is being unmounted")?;
        halt_on_panic(stack, work)
    }

    /// Ends the background threads and cancels the jobs.
    pub(super) fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.clock.ring();
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    /// Whether the mount is going or gone, which the kernel knows a moment before the main thread does.
    pub(super) fn is_closing(&self) -> bool {
        self.is_stopping()
            || self.leaving.load(Ordering::SeqCst)
            || !super::kernel::is_connected(&self.connection)
    }

    /// What users call a file.
    pub(super) fn name(&self, stack: &Stack, file: FileId) -> String {
        self.name_at(stack.path_of(file), file)
    }

    pub(super) fn name_at(&self, path: Option<PathBuf>, file: FileId) -> String {
        match path {
            Some(path) => unicode(self.point.iter().chain(&path).collect::<PathBuf>()),
            None => format!("(file {file}, whose name is not known)"),
        }
    }
}

/// A panic may have left the state in memory half changed, so none of that may reach the devices.
pub(super) fn halt_on_panic<T>(stack: &Stack, work: impl FnOnce(&Stack) -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(|| work(stack))).unwrap_or_else(|_| {
        const REASON: &str = "the daemon met a bug, which its log describes; unmount and mount again";
        stack.pool().halt(REASON);
        Err(anyhow!(REASON))
    })
}

#[cfg(test)]
mod tests {
    use loris_interface::DeviceKind;
    use loris_physical::MemoryDevice;
    use loris_stack::{NewDevice, Options};

    use super::*;

    #[test]
    fn a_panic_halts_the_pool_and_says_so() {
        let device = |tier, kind| NewDevice::new(Arc::new(MemoryDevice::new(tier, 64 << 20)), tier, kind);
        let devices = vec![device("ssd", DeviceKind::Ssd), device("hdd", DeviceKind::Hdd)];
        let options = Options::new(Arc::new(SystemClock::default()), crate::registry());
        let stack =
            Stack::format(devices, loris_plugins::DEFAULT_POLICY, Default::default(), &options).unwrap();
        assert_eq!(halt_on_panic(&stack, |_| Ok(7)).unwrap(), 7);
        assert_eq!(stack.pool().status().read_only, None);

        assert!(halt_on_panic::<()>(&stack, |_| panic!("a planted bug")).is_err());
        assert!(stack.pool().status().read_only.unwrap().contains("met a bug"));
    }
}
