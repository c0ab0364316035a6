//! What the devices take to do things, fitted to their own counters.

use loris_logical::plugin::{Access, DeviceStats, PoolView, Tier};

const MEBIBYTE: f64 = (1 << 20) as f64;
/// The weight that the past keeps at each new sample.
const KEPT: f64 = 0.99;
const KEPT_PER_MISS: f64 = 0.999;
/// A comparison of this many misses of each kind is half believed.
const TRUSTED_MISSES: f64 = 8.0;
/// What a disk reads in the time of one seek lies within these bounds, in MiB. They keep a fit to
/// requests of one size, or to a disk image in RAM, from being absurd.
const SEEK_MEBIBYTES: (f64, f64) = (0.25, 4.0);
/// A tier that is called slower is taken to be so, at least by this factor.
const SPEED_UP_MIN: f64 = 4.0;

/// Decayed sums over some misses.
#[derive(Clone, Copy, Debug, Default)]
struct Misses {
    count: f64,
    seconds: f64,
    extra_bytes: f64,
}

/// Costs are in seeks: the time that the slowest tier takes to start a read.
#[derive(Debug)]
pub(super) struct Costs {
    seen: [DeviceStats; 2],
    /// Decayed sums for the least-squares fit of `time = seek * reads + transfer * mebibytes`.
    reads_reads: f64,
    reads_size: f64,
    size_size: f64,
    reads_time: f64,
    size_time: f64,
    /// Decayed sums of the fastest tier's writes: seconds and MiB.
    fast_writes: (f64, f64),
    /// Misses that fetched what was asked for, and those that fetched more.
    plain: Misses,
    widened: Misses,
    transfer_per_byte: f64,
    fast_write_per_byte: f64,
}

impl Default for Costs {
    fn default() -> Self {
        Self {
            seen: Default::default(),
            reads_reads: 0.0,
            reads_size: 0.0,
            size_size: 0.0,
            reads_time: 0.0,
            size_time: 0.0,
            fast_writes: (0.0, 0.0),
            plain: Misses::default(),
            widened: Misses::default(),
            transfer_per_byte: 1.0 / MEBIBYTE,
            fast_write_per_byte: 1.0 / MEBIBYTE / SPEED_UP_MIN,
        }
    }
}

impl Costs {
    /// To pass `bytes` under the slowest tier's head.
    pub(super) fn transfer(&self, bytes: u64) -> f64 {
        bytes as f64 * self.transfer_per_byte
    }

    /// To fetch `bytes` more with a miss. Over holes and fragments that takes more seeks, which shows
    /// in how much longer such misses take.
    pub(super) fn fetch(&self, bytes: u64) -> f64 {
        let Self { plain, widened, .. } = self;
        let seeks = widened.seconds / plain.seconds * plain.count - widened.count;
        let trust = plain.count.min(widened.count) / (plain.count.min(widened.count) + TRUSTED_MISSES);
        // A NaN, before there are any, loses to the other.
        (bytes as f64 * trust * seeks / widened.extra_bytes).max(self.transfer(bytes))
    }

    /// Takes in a read that the slowest tier served.
    pub(super) fn see_miss(&mut self, read: &Access) {
        for Misses { count, seconds, extra_bytes } in [&mut self.plain, &mut self.widened] {
            [count, seconds, extra_bytes].into_iter().for_each(|sum| *sum *= KEPT_PER_MISS);
        }
        let misses = if read.fetched.is_empty() { &mut self.plain } else { &mut self.widened };
        misses.count += 1.0;
        misses.seconds += read.latency.as_secs_f64();
        misses.extra_bytes +=
            (read.fetched.end - read.fetched.start).saturating_sub(read.range.end - read.range.start) as f64;
    }

    /// To write `bytes` to the fastest tier.
    pub(super) fn fast_write(&self, bytes: u64) -> f64 {
        bytes as f64 * self.fast_write_per_byte
    }

    pub(super) fn update(&mut self, pool: &PoolView) {
        let now = [pool.tier(Tier::FASTEST).stats, pool.tier(pool.slowest()).stats];
        let ([fast, slow], [old_fast, old_slow]) = (now, std::mem::replace(&mut self.seen, now));
        if fast.written_bytes > old_fast.written_bytes {
            let (time, size) = &mut self.fast_writes;
            *time = *time * KEPT + fast.write_time.saturating_sub(old_fast.write_time).as_secs_f64();
            *size = *size * KEPT + (fast.written_bytes - old_fast.written_bytes) as f64 / MEBIBYTE;
        }
        if slow.reads > old_slow.reads {
            let reads = (slow.reads - old_slow.reads) as f64;
            let size = slow.read_bytes.saturating_sub(old_slow.read_bytes) as f64 / MEBIBYTE / reads;
            self.fit(size, slow.read_time.saturating_sub(old_slow.read_time).as_secs_f64() / reads);
        }
    }

    /// Takes in the mean size and time of some reads.
    fn fit(&mut self, size: f64, time: f64) {
        self.reads_reads = self.reads_reads * KEPT + 1.0;
        self.reads_size = self.reads_size * KEPT + size;
        self.size_size = self.size_size * KEPT + size * size;
        self.reads_time = self.reads_time * KEPT + time;
        self.size_time = self.size_time * KEPT + size * time;
        let (mean_size, mean_time) = (self.reads_size / self.reads_reads, self.reads_time / self.reads_reads);
        if mean_time <= 0.0 {
            return;
        }
        // Until sizes vary enough to tell, a seek is taken to be worth a mebibyte.
        let spread = self.size_size - self.reads_size * mean_size;
        let usual = mean_time / (1.0 + mean_size);
        let transfer = (self.size_time - self.reads_size * mean_time + usual) / (spread + 1.0);
        let seek_size = if transfer > 0.0 { mean_time / transfer - mean_size } else { f64::INFINITY };
        let seek_size = seek_size.clamp(SEEK_MEBIBYTES.0, SEEK_MEBIBYTES.1);
        self.transfer_per_byte = 1.0 / (seek_size * MEBIBYTE);
        let seek_s = mean_time * seek_size / (seek_size + mean_size);
        let measured = self.fast_writes.0 / self.fast_writes.1 / MEBIBYTE / seek_s;
        self.fast_write_per_byte = measured.min(self.transfer_per_byte / SPEED_UP_MIN);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fit_finds_how_much_a_disk_reads_in_the_time_of_a_seek() {
        let mut costs = Costs::default();
        for size in [0.004, 0.1, 2.0].repeat(100) {
            costs.fit(size, 0.008 + size / 250.0);
        }
        assert!((costs.transfer(2 << 20) - 1.0).abs() < 0.05, "{}", costs.transfer(2 << 20));
    }
}
