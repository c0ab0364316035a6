//! How long each tier takes to read and to write.

use std::time::Duration;

use loris_logical::plugin::{DeviceStats, PoolView, TIERS_MAX, Tier};

/// The weight of the old average at each new sample.
const KEPT: f64 = 0.99;

/// An exponential average. A tier without samples looks free, so it gets tried.
#[derive(Clone, Copy, Debug, Default)]
struct Average(Option<f64>);

impl Average {
    /// Takes in `count` requests that took `time` together.
    fn add(&mut self, count: u64, time: Duration) {
        if count > 0 {
            let sample = time.as_secs_f64() / count as f64;
            let kept = KEPT.powf(count as f64);
            self.0 = Some(self.0.map_or(sample, |old| old * kept + sample * (1.0 - kept)));
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct TierLatency {
    seen: DeviceStats,
    read: Average,
    write: Average,
}

#[derive(Debug, Default)]
pub(super) struct Latencies([TierLatency; TIERS_MAX]);

impl Latencies {
    /// Takes in what the devices have served since the last call.
    pub(super) fn update(&mut self, pool: &PoolView) {
        for (latency, tier) in self.0.iter_mut().zip(&pool.tiers) {
            let (new, old) = (tier.stats, std::mem::replace(&mut latency.seen, tier.stats));
            latency
                .read
                .add(new.reads.saturating_sub(old.reads), new.read_time.saturating_sub(old.read_time));
            latency
                .write
                .add(new.writes.saturating_sub(old.writes), new.write_time.saturating_sub(old.write_time));
        }
    }

    /// The mean seconds per request on `tier` of a chunk with this history.
    pub(super) fn cost(&self, tier: Tier, reads: u8, writes: u8) -> f64 {
        let TierLatency { read, write, .. } = self.0[tier.index()];
        let (reads, writes) = (f64::from(reads), f64::from(writes));
        (reads * read.0.unwrap_or(0.0) + writes * write.0.unwrap_or(0.0)) / (reads + writes).max(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_counts_for_a_hundredth() {
        let mut average = Average::default();
        average.add(1, Duration::from_secs(1));
        average.add(1, Duration::from_secs(101));
        assert!((average.0.unwrap() - 2.0).abs() < 1e-9);
    }

    #[test]
    fn the_cost_weighs_latencies_by_the_chunks_own_requests() {
        let mut latencies = Latencies::default();
        (latencies.0[1].read, latencies.0[1].write) = (Average(Some(2.0)), Average(Some(10.0)));
        assert_eq!(latencies.cost(Tier(1), 3, 1), 4.0);
    }
}
