//! Turns what a run does into its figures.

use std::time::Duration;

use hdrhistogram::Histogram;

use super::Target;
use crate::model::nanoseconds;
use crate::{Run, Sample};

const SAMPLES_MAX: u64 = 100;

/// What a target has done since it was made.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counters {
    /// Reads and writes of file data that needed no HDD.
    pub(crate) hits: u64,
    /// Those that needed one.
    pub(crate) misses: u64,
    pub(crate) ssd_written_bytes: u64,
    pub(crate) hdd_busy: Duration,
    pub(crate) moved_bytes: u64,
}

impl Counters {
    fn hit_ratio_since(&self, earlier: &Self) -> Option<f64> {
        let (hits, misses) = (self.hits - earlier.hits, self.misses - earlier.misses);
        (hits + misses > 0).then(|| hits as f64 / (hits + misses) as f64)
    }
}

/// A moment of a run.
#[derive(Clone, Copy, Default)]
struct Mark {
    time: Duration,
    served: u64,
    counters: Counters,
}

pub(crate) struct Meter<'a> {
    latencies_ns: Histogram<u64>,
    latency_sum: Duration,
    served: u64,
    requests_per_sample: u64,
    start: Mark,
    sampled: Mark,
    /// The end of the warm-up, once it has come.
    begun: Option<Mark>,
    series: Vec<Sample>,
    advanced: &'a (dyn Fn(u64) + Sync),
}

fn per_second(count: u64, time: Duration) -> f64 {
    if time.is_zero() { 0.0 } else { count as f64 / time.as_secs_f64() }
}

impl<'a> Meter<'a> {
    pub(crate) fn new(
        requests: u64,
        now: Duration,
        counters: Counters,
        advanced: &'a (dyn Fn(u64) + Sync),
    ) -> Self {
        let start = Mark { time: now, served: 0, counters };
        Self {
            latencies_ns: Histogram::new(3).expect("three significant figures are allowed"),
            latency_sum: Duration::ZERO,
            served: 0,
            requests_per_sample: requests.div_ceil(SAMPLES_MAX).max(1),
            start,
            sampled: start,
            begun: None,
            series: Vec::new(),
            advanced,
        }
    }

    /// For requests whose figures nobody wants.
    pub(crate) fn unwatched() -> Self {
        Self::new(u64::MAX, Duration::ZERO, Counters::default(), &|_| ())
    }

    /// A request that began at `since` ended `now`.
    pub(crate) fn record(&mut self, since: Duration, now: Duration, target: &dyn Target) {
        self.served += 1;
        if self.begun.is_some() {
            let latency = now.saturating_sub(since);
            self.latency_sum += latency;
            if self.latencies_ns.record(nanoseconds(latency)).is_err() {
                self.latencies_ns.saturating_record(nanoseconds(latency));
            }
        }
        if self.served - self.sampled.served >= self.requests_per_sample {
            self.sample(now, target.counters());
        }
    }

    /// Ends the warm-up.
    pub(crate) fn begin(&mut self, now: Duration, counters: Counters) {
        self.sample(now, counters);
        self.sampled = Mark { time: now, served: self.served, counters };
        self.begun = Some(self.sampled);
    }

    fn sample(&mut self, now: Duration, counters: Counters) {
        let (served, earlier) = (self.served - self.sampled.served, self.sampled);
        if served == 0 {
            return;
        }
        self.series.push(Sample {
            time_s: now.saturating_sub(self.start.time).as_secs_f64(),
            warm_up: self.begun.is_none(),
            ops_per_s: per_second(served, now.saturating_sub(earlier.time)),
            ssd_hit_ratio: counters.hit_ratio_since(&earlier.counters),
            moved_bytes: counters.moved_bytes - self.start.counters.moved_bytes,
        });
        self.sampled = Mark { time: now, served: self.served, counters };
        (self.advanced)(served);
    }

    /// The figures of the run. What it was a run of is left for the caller to fill in.
    pub(crate) fn finish(mut self, now: Duration, counters: Counters) -> Run {
        self.sample(now, counters);
        let begun = self.begun.unwrap_or(self.start);
        let (measured, duration) = (self.served - begun.served, now.saturating_sub(begun.time));
        let quantile_us = |quantile| self.latencies_ns.value_at_quantile(quantile) as f64 / 1e3;
        Run {
            requests: self.served,
            measured_requests: measured,
            duration_s: duration.as_secs_f64(),
            ops_per_s: per_second(measured, duration),
            mean_latency_us: self.latency_sum.as_secs_f64() * 1e6 / measured.max(1) as f64,
            p50_latency_us: quantile_us(0.5),
            p90_latency_us: quantile_us(0.9),
            p99_latency_us: quantile_us(0.99),
            p999_latency_us: quantile_us(0.999),
            max_latency_us: quantile_us(1.0),
            ssd_hit_ratio: counters.hit_ratio_since(&begun.counters).unwrap_or(0.0),
            ssd_written_bytes: counters.ssd_written_bytes - begun.counters.ssd_written_bytes,
            hdd_busy_s: (counters.hdd_busy - begun.counters.hdd_busy).as_secs_f64(),
            moved_bytes: counters.moved_bytes - begun.counters.moved_bytes,
            series: self.series,
            ..Run::default()
        }
    }
}
