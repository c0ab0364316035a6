//! What a trace touches, and what of that must exist before it starts.

use std::ops::Range;
use std::time::Duration;

use loris_interface::BLOCK_BYTES;
use loris_traces::{Extents, Operation, Request};

/// Untouched parts of recorded files are laid down too, since a policy that moves whole files pays
/// for them. Their total stays under this or the data touched, whichever is more.
const IDLE_BYTES_ALLOWED: u64 = 256 << 20;

/// One disk or file. Its sets hold whole blocks.
#[derive(Debug, Default)]
pub(super) struct Target {
    touched: Extents,
    /// What is read before it is written. A hole would cost no I/O.
    initial: Extents,
    pub(super) initial_size: u64,
}

impl Target {
    pub(super) fn initial_data(&self) -> impl Iterator<Item = Range<u64>> + Send + '_ {
        self.initial.runs().map(|run| run.start..run.end.min(self.initial_size))
    }
}

#[derive(Debug, Default)]
pub(super) struct Footprint {
    pub(super) targets: Vec<Target>,
    pub(super) is_of_files: bool,
    pub(super) requests: u64,
    /// Requests that touched nothing new.
    pub(super) repeats: u64,
    pub(super) touched_bytes: u64,
    pub(super) idle_bytes: u64,
    pub(super) duration: Duration,
}

/// A recording has whole blocks, even at a file's end; replayed so, tiny files would grow.
pub(super) fn bytes_of(request: &Request) -> Range<u64> {
    let range = request.range();
    range.start
        ..request.file_bytes.filter(|&size| size > range.start).map_or(range.end, |size| size.min(range.end))
}

fn blocks_of(range: &Range<u64>) -> Range<u64> {
    range.start / BLOCK_BYTES * BLOCK_BYTES..range.end.next_multiple_of(BLOCK_BYTES)
}

impl Footprint {
    pub(super) fn add(&mut self, request: &Request) {
        self.is_of_files = request.file_bytes.is_some();
        if request.target as usize == self.targets.len() {
            self.targets.push(Target { initial_size: request.file_bytes.unwrap_or(0), ..Target::default() });
        }
        let target = &mut self.targets[request.target as usize];
        let (bytes, is_read) = (bytes_of(request), request.operation == Operation::Read);
        let mut fresh_bytes = 0;
        target.touched.insert(blocks_of(&bytes), |fresh| {
            fresh_bytes += fresh.end - fresh.start;
            if is_read {
                target.initial.insert(fresh, |_| {});
            }
        });
        // A disk has its full size from the start.
        if !self.is_of_files || is_read && fresh_bytes > 0 {
            target.initial_size = target.initial_size.max(bytes.end);
        }
        self.requests += 1;
        self.repeats += u64::from(fresh_bytes == 0);
        self.touched_bytes = self.touched_bytes.saturating_add(fresh_bytes);
        self.duration = request.time;
    }

    /// Completes recorded files, the smallest first, as far as the allowance goes.
    pub(super) fn fill_small_files(&mut self) {
        if !self.is_of_files {
            return;
        }
        let mut targets: Vec<_> = self.targets.iter_mut().collect();
        targets.sort_by_key(|target| target.initial_size);
        for target in targets {
            let (mut untouched, mut all) = (Vec::new(), target.touched.clone());
            all.insert(blocks_of(&(0..target.initial_size)), |part| untouched.push(part));
            let idle_bytes = self.idle_bytes + all.total() - target.touched.total();
            if idle_bytes <= IDLE_BYTES_ALLOWED.max(self.touched_bytes) {
                self.idle_bytes = idle_bytes;
                untouched.into_iter().for_each(|part| target.initial.insert(part, |_| {}));
            }
        }
    }

    /// Whether the set-up made the file of `request`.
    pub(super) fn covers(&self, request: &Request) -> bool {
        (request.target as usize) < self.targets.len()
    }
}
