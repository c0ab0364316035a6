//! Room that a sparse image holds in its host, so that no accepted write fails for lack of it.
//!
//! The room is a [`Ballast`] beside the image: a fixed margin, and what [`Reserve::secure`] asked
//! for. Writes use the host's free space while there is any. One that finds none releases a part of
//! the ballast and tries again. The image's [`Tail`] goes last.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use loris_interface::{BLOCK_BYTES, HostSpace};
use parking_lot::Mutex;

use super::ballast::{Ballast, is_full};
use super::host::Host;
use super::tail::Tail;

/// For the write queue, the log and a few checkpoints.
const MARGIN_BYTES_MAX: u64 = 16 << 20;
/// How far beyond the demand the ballast grows, while the host has plenty.
const STEP_BYTES: u64 = 8 << 20;
/// Released beyond the length of a write, for the host's own records. Others may take the rest.
const SLACK_BYTES: u64 = 32 << 10;
/// Room that nobody has asked for in a whole period goes back to the host.
const TRIM_PERIOD: Duration = Duration::from_secs(2);

pub(super) struct Reserve {
    host: Arc<Host>,
    /// Without one, all that can be done is to look at the host's free space.
    ballast: Option<Ballast>,
    /// It changes only under `trimmed_at`.
    tail: Tail,
    margin_bytes: u64,
    image_bytes: u64,
    /// The size of the ballast. It changes only under `trimmed_at`.
    held_bytes: AtomicU64,
    written_bytes: AtomicU64,
    /// The value of `written_bytes` up to which writes have been promised room.
    promised_until: AtomicU64,
    /// The highest level since the last trim.
    peak_bytes: AtomicU64,
    /// Taken after the host's `turn`.
    trimmed_at: Mutex<Instant>,
}

impl Reserve {
    /// For `image`, which lies in `folder`. It takes as much of its margin as there is.
    pub(super) fn new(image: &File, folder: &Path) -> io::Result<Self> {
        let facts = image.metadata()?;
        let host = Host::find(facts.dev());
        let ballast = Ballast::new(folder, host.number).inspect_err(|error| {
            tracing::info!(folder = %folder.display(), %error, "no room can be held beside an image");
        });
        let reserve = Self {
            host,
            ballast: ballast.ok(),
            tail: Tail::new(facts.len()),
            margin_bytes: MARGIN_BYTES_MAX.min(facts.len() / 4 / BLOCK_BYTES * BLOCK_BYTES),
            image_bytes: facts.len(),
            held_bytes: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
            promised_until: AtomicU64::new(0),
            peak_bytes: AtomicU64::new(0),
            trimmed_at: Mutex::new(Instant::now()),
        };
        reserve.refresh(image);
        if reserve.held_bytes.load(SeqCst) + reserve.host.free_bytes(image) < reserve.tail.wanted_bytes() {
            reserve.tail.spend(image);
            reserve.refresh(image);
        }
        Ok(reserve)
    }

    /// Leaves the image a tail for the next time, out of what the ballast gives back.
    pub(super) fn close(&self, image: &File) {
        let _resizing = self.trimmed_at.lock();
        if self.tail.is_spent() {
            self.ballast.iter().for_each(|ballast| _ = ballast.shrink(0));
            self.tail.take(image, self.host.measure(image));
        }
    }

    /// Takes the tail, if the host has room for all of it.
    fn keep_tail(&self, image: &File) {
        let wanted_bytes = self.tail.wanted_bytes();
        if wanted_bytes > 0 && self.host.free_bytes(image) >= wanted_bytes + SLACK_BYTES {
            let (_turn, _resizing) = (self.host.turn.read(), self.trimmed_at.lock());
            self.tail.take(image, self.host.measure(image));
            self.host.measure(image);
        }
    }

    pub(super) fn space(&self, image: &File) -> HostSpace {
        let held_bytes = self.held_bytes.load(SeqCst);
        let secured_bytes = held_bytes.saturating_sub(self.margin_bytes);
        let mut space = HostSpace::new(self.host.number, self.host.free_bytes(image), secured_bytes);
        // The tail is left out, so that it covers queued writes and what background work frees.
        space.margin_bytes = held_bytes - secured_bytes;
        space
    }

    /// After a failure, the level is as it was.
    pub(super) fn secure(&self, image: &File, bytes: u64) -> io::Result<()> {
        self.keep_tail(image);
        let bytes = bytes.min(self.image_bytes);
        let (needed_bytes, until) = (self.with_margin(bytes), self.written_bytes.load(SeqCst) + bytes);
        // The promise comes first, so that a trim beside this call either sees it or is seen.
        let before = self.promised_until.swap(until, SeqCst);
        let has_room = match &self.ballast {
            Some(_) => self.held_bytes.load(SeqCst) >= needed_bytes || self.grow(image, needed_bytes, true),
            None => self.host.free_bytes(image) >= needed_bytes || self.host.measure(image) >= needed_bytes,
        };
        if !has_room {
            _ = self.promised_until.compare_exchange(until, before, SeqCst, SeqCst);
            return Err(io::ErrorKind::StorageFull.into());
        }
        if self.peak_bytes.load(SeqCst) < bytes {
            self.peak_bytes.fetch_max(bytes, SeqCst);
        }
        Ok(())
    }

    /// Runs `call`, which takes about `bytes` of the host and can be repeated, until it finds room
    /// or all that was held is spent.
    pub(super) fn with_room(
        &self,
        image: &File,
        bytes: u64,
        mut call: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        let turn = self.host.turn.read();
        match call() {
            Err(error) if is_full(&error) => {}
            outcome => return outcome,
        }
        drop(turn);
        let _turn = self.host.turn.write();
        // Whoever had the turn before may have left enough, so the first try releases nothing.
        let mut outcome = call();
        while outcome.as_ref().is_err_and(is_full) && self.release(image, bytes + SLACK_BYTES) {
            outcome = call();
        }
        self.host.measure(image);
        outcome
    }

    /// Runs `call`, which takes `bytes` of the host and can be done without, unless room is scarce.
    pub(super) fn if_spare(
        &self,
        image: &File,
        bytes: u64,
        call: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        if self.host.free_bytes(image) < bytes + self.margin_bytes {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let _turn = self.host.turn.read();
        self.host.count_down(bytes);
        call()
    }

    pub(super) fn count_written(&self, bytes: u64) {
        self.written_bytes.fetch_add(bytes, SeqCst);
        self.host.count_down(bytes);
    }

    /// Asks the host what is free, and takes back what writes have used of the margin.
    pub(super) fn refresh(&self, image: &File) {
        if self.ballast.is_some() && self.held_bytes.load(SeqCst) < self.margin_bytes {
            self.grow(image, self.margin_bytes, false);
        } else {
            self.host.measure(image);
        }
    }

    /// Brings the ballast to the size that recent demand calls for.
    pub(super) fn tend(&self, image: &File) {
        if self.held_bytes.load(SeqCst) < self.margin_bytes {
            self.refresh(image);
        }
        let Some(mut trimmed_at) = self.trimmed_at.try_lock() else { return };
        if trimmed_at.elapsed() >= TRIM_PERIOD {
            *trimmed_at = Instant::now();
            drop(trimmed_at);
            let peak_bytes = self.peak_bytes.swap(0, SeqCst);
            self.trim(image, if peak_bytes == 0 { 0 } else { peak_bytes + STEP_BYTES });
        }
    }

    /// Shrinks the ballast to the margin and `kept_bytes`, or what is still promised if that is more.
    pub(super) fn trim(&self, image: &File, kept_bytes: u64) {
        let Some(ballast) = &self.ballast else { return };
        let wanted = || {
            let until = self.promised_until.load(SeqCst);
            self.with_margin(kept_bytes.max(until.saturating_sub(self.written_bytes.load(SeqCst))))
        };
        let _resizing = self.trimmed_at.lock();
        let (held_bytes, wanted_bytes) = (self.held_bytes.load(SeqCst), wanted());
        if wanted_bytes < held_bytes {
            self.held_bytes.store(wanted_bytes, SeqCst);
            if wanted() > wanted_bytes || ballast.shrink(wanted_bytes).is_err() {
                self.held_bytes.store(held_bytes, SeqCst);
            }
            self.host.measure(image);
        }
    }

    /// No number of writes takes more than the whole image.
    fn with_margin(&self, bytes: u64) -> u64 {
        (self.margin_bytes + bytes).min(self.image_bytes).next_multiple_of(BLOCK_BYTES)
    }

    /// Whether the ballast now has `needed_bytes`. If not, it has as much of the margin as there is.
    fn grow(&self, image: &File, needed_bytes: u64, goes_ahead: bool) -> bool {
        let Some(ballast) = &self.ballast else { return false };
        let (_turn, _resizing) = (self.host.turn.read(), self.trimmed_at.lock());
        let held_bytes = self.held_bytes.load(SeqCst);
        if held_bytes >= needed_bytes {
            return true;
        }
        // Asking for more than is free would fill the host for a moment, and fail other programs.
        let most_bytes = held_bytes + self.host.measure(image) / BLOCK_BYTES * BLOCK_BYTES;
        let has_plenty = goes_ahead && most_bytes >= needed_bytes + 4 * STEP_BYTES;
        let ahead = has_plenty.then(|| self.with_margin(needed_bytes - self.margin_bytes + STEP_BYTES));
        let part = self.margin_bytes.min(most_bytes.saturating_sub(SLACK_BYTES));
        let reached = (ahead.into_iter().chain([needed_bytes, part]))
            .filter(|&bytes| held_bytes < bytes && bytes <= most_bytes)
            .find(|&bytes| ballast.grow(held_bytes, bytes).is_ok());
        if let Some(bytes) = reached {
            self.held_bytes.store(bytes, SeqCst);
            self.host.measure(image);
        }
        reached.is_some_and(|bytes| bytes >= needed_bytes)
    }

    /// Gives the host up to `bytes` of the ballast, or else the tail. False if there was nothing to give.
    fn release(&self, image: &File, bytes: u64) -> bool {
        let _resizing = self.trimmed_at.lock();
        let held_bytes = self.held_bytes.load(SeqCst);
        if held_bytes == 0 {
            return self.tail.spend(image);
        }
        let left_bytes = held_bytes.saturating_sub(bytes);
        self.held_bytes.store(left_bytes, SeqCst);
        self.ballast.as_ref().is_some_and(|ballast| ballast.shrink(left_bytes).is_ok())
    }
}
