//! Prometheus metrics: the text format, and as much HTTP as a scraper needs.

use std::fmt::{Display, Write as _};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use anyhow::Context;
use loris_logical::{DeviceState, DeviceStatus, LastScrub, ScrubState, ScrubStatus, TierStatus};

use super::state::Daemon;
use crate::control::PoolReport;

const PORT_WAIT: Duration = Duration::from_secs(2);
const REQUEST_BYTES_MAX: usize = 8192;
/// Scrapers are served one at a time, so each gets only this long.
const REQUEST_TIME_MAX: Duration = Duration::from_secs(2);

/// The daemon of the last mount may hold the port for a moment after it has released the devices.
pub(super) fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let start = Instant::now();
    loop {
        match TcpListener::bind(address) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && start.elapsed() < PORT_WAIT => {
                std::thread::sleep(PORT_WAIT / 100);
            }
            outcome => return outcome.with_context(|| format!("cannot serve metrics on {address}")),
        }
    }
}

pub(super) fn serve(listener: &TcpListener, daemon: &Daemon) {
    for stream in listener.incoming() {
        if let Err(error) = stream.and_then(|stream| answer(stream, daemon)) {
            tracing::debug!("cannot serve metrics: {error}");
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

fn answer(mut stream: TcpStream, daemon: &Daemon) -> io::Result<()> {
    let start = Instant::now();
    stream.set_write_timeout(Some(REQUEST_TIME_MAX))?;
    let (mut head, mut length) = ([0; REQUEST_BYTES_MAX], 0);
    while !head[..length].windows(4).any(|bytes| bytes == b"\r\n\r\n") {
        // No time left is an error here.
        stream.set_read_timeout(Some(REQUEST_TIME_MAX.saturating_sub(start.elapsed())))?;
        match stream.read(&mut head[length..])? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => length += count,
        }
    }
    let report = |stack: &_| super::health::report(daemon, stack, 0, 0, &mut |_| ControlFlow::Continue(()));
    let (status, body) = if head.starts_with(b"GET /metrics ") || head.starts_with(b"GET /metrics?") {
        match daemon.with_stack(report) {
            Ok(report) => ("200 OK", render(&report)),
            Err(error) => ("503 Service Unavailable", format!("{error}\n")),
        }
    } else {
        ("404 Not Found", "Only GET /metrics is served.\n".to_owned())
    };
    let fields = "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nConnection: close";
    stream.write_all(
        format!("HTTP/1.1 {status}\r\n{fields}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
    )
}

/// The name and help of a metric, and how to read it from a `T`. Counters end in `_total`.
type Metric<T> = (&'static str, &'static str, fn(&T) -> f64);

const POOL: [Metric<PoolReport>; 20] = [
    ("health", "0 if healthy, 1 if degraded, 2 if damaged", |pool| pool.health as u8 as f64),
    ("read_only", "1 if the pool takes no changes", |pool| pool.status.read_only.is_some().into()),
    ("at_risk_bytes", "File data with no current copy on the slowest tier", |pool| {
        pool.status.at_risk_bytes as f64
    }),
    ("under_protected_bytes", "File data with less redundancy than is set", |pool| {
        pool.status.protection.under_protected_bytes as f64
    }),
    ("lost_bytes", "File data that cannot be read", |pool| pool.status.protection.lost_bytes as f64),
    ("metadata_lag_seconds", "Age of the slowest tier's copy of the metadata", |pool| {
        pool.status.metadata_lag_s
    }),
    ("damaged_files", "Files known to have an unreadable range", |pool| {
        pool.status.damaged_files.len() as f64
    }),
    ("repaired_blocks_total", "Blocks rewritten from another device", |pool| {
        pool.status.repaired_blocks as f64
    }),
    ("checkpoints_total", "Checkpoints", |pool| pool.status.checkpoints as f64),
    ("moves_queued", "Proposals waiting for the mover", |pool| pool.status.moves.queued as f64),
    ("moves_total", "Proposals carried out", |pool| pool.status.moves.done as f64),
    ("moves_refused_total", "Proposals refused", |pool| pool.status.moves.refused as f64),
    ("promoted_bytes_total", "Bytes copied to a faster tier", |pool| pool.status.moves.promoted_bytes as f64),
    ("demoted_bytes_total", "Bytes copied down or within a tier", |pool| {
        pool.status.moves.demoted_bytes as f64
    }),
    ("cache_used_bytes", "What the page cache holds", |pool| pool.cache.used_bytes as f64),
    ("cache_dirty_bytes", "What it has yet to write back", |pool| pool.cache.dirty_bytes as f64),
    ("cache_hit_bytes_total", "Bytes read from the page cache", |pool| pool.cache.hit_bytes as f64),
    ("cache_miss_bytes_total", "Bytes that it had to fetch", |pool| pool.cache.miss_bytes as f64),
    ("log_records_total", "Records appended to the intent log", |pool| pool.cache.log_records as f64),
    ("quiet_hours", "1 while the mover rests", |pool| pool.quiet_hours.into()),
];

const TIER: [Metric<TierStatus>; 6] = [
    ("tier_capacity_bytes", "What the tier holds when full", |tier| tier.capacity_bytes as f64),
    ("tier_used_bytes", "What the tier holds", |tier| tier.used_bytes as f64),
    ("tier_reads_total", "Reads for which it was the slowest tier", |tier| tier.reads as f64),
    ("tier_writes_total", "Writes for which it was the slowest tier", |tier| tier.writes as f64),
    ("tier_read_bytes_total", "File data read from the tier", |tier| tier.read_bytes as f64),
    ("tier_written_bytes_total", "File data written to the tier", |tier| tier.written_bytes as f64),
];

const DEVICE: [Metric<DeviceStatus>; 15] = [
    ("device_online", "1 if the device is in use", |device| (device.state == DeviceState::Online).into()),
    ("device_capacity_bytes", "What the device holds when full", |device| device.capacity_bytes as f64),
    ("device_used_bytes", "What the device holds", |device| device.used_bytes as f64),
    ("device_reads_total", "Read requests", |device| device.stats.reads as f64),
    ("device_writes_total", "Write requests", |device| device.stats.writes as f64),
    ("device_flushes_total", "Flushes", |device| device.stats.flushes as f64),
    ("device_read_bytes_total", "Bytes read", |device| device.stats.read_bytes as f64),
    ("device_written_bytes_total", "Bytes written", |device| device.stats.written_bytes as f64),
    ("device_read_seconds_total", "Time spent on reads", |device| device.stats.read_time.as_secs_f64()),
    ("device_write_seconds_total", "Time spent on writes", |device| device.stats.write_time.as_secs_f64()),
    ("device_read_errors_total", "Reads that failed", |device| device.errors.read_errors as f64),
    ("device_checksum_errors_total", "Blocks that failed their checksum", |device| {
        device.errors.checksum_errors as f64
    }),
    ("device_write_failures_total", "Times that it stopped taking writes", |device| {
        device.errors.write_failures as f64
    }),
    ("device_uncleared_errors", "Errors since the last scrub that left it clean", |device| {
        device.errors.uncleared as f64
    }),
    ("device_unrepaired", "What its last scrub could not repair", |device| device.errors.unrepaired as f64),
];

const SCRUB: [Metric<ScrubStatus>; 5] = [
    ("scrub_running", "1 if the unfinished scrub goes on, 0 if it is paused", |scrub| {
        (scrub.state != ScrubState::Paused).into()
    }),
    ("scrub_verified_bytes", "What it has verified", |scrub| scrub.verified_bytes as f64),
    ("scrub_size_bytes", "About what it has to verify in all", |scrub| scrub.total_bytes as f64),
    ("scrub_repaired_blocks", "What it has repaired", |scrub| scrub.repaired_blocks as f64),
    ("scrub_unrepaired", "What it could not repair", |scrub| scrub.unrepaired as f64),
];

const LAST_SCRUB: [Metric<LastScrub>; 5] = [
    ("last_scrub_end_timestamp_seconds", "When the last scrub ended", |last| last.ended_s as f64),
    ("last_scrub_verified_bytes", "What it verified", |last| last.verified_bytes as f64),
    ("last_scrub_repaired_blocks", "What it repaired", |last| last.repaired_blocks as f64),
    ("last_scrub_unrepaired", "What it could not repair", |last| last.unrepaired as f64),
    ("last_scrub_skipped_devices", "Members that were out of service", |last| {
        last.skipped_devices.len() as f64
    }),
];

/// The report in Prometheus's text format.
pub(crate) fn render(report: &PoolReport) -> String {
    let status = &report.status;
    let mut page = Page { text: String::new(), pool: label("pool", &status.pool) };
    page.table(&POOL, std::slice::from_ref(report), |_| String::new());
    page.table(&TIER, &status.tiers, |tier| label(",tier", &tier.name));
    page.table(&DEVICE, &status.devices, |device| {
        label(",device", &device.id) + &label(",path", &device.name) + &label(",tier", &device.tier)
    });
    page.table(&SCRUB, status.scrub.as_slice(), |_| String::new());
    let left = status.scrub.iter().filter_map(|scrub| Some((String::new(), scrub.left_s?)));
    page.family("scrub_left_seconds", "About how long it still needs", left);
    page.table(&LAST_SCRUB, status.last_scrub.as_slice(), |_| String::new());
    let gauges = status.policies.iter().flat_map(|policy| {
        let labels = |name: &str| label(",policy", &policy.spec) + &label(",name", name);
        policy.gauges.iter().map(move |(name, value)| (labels(name), *value))
    });
    page.family("policy_gauge", "A policy's own figure", gauges);
    page.text
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

struct Page {
    text: String,
    pool: String,
}

impl Page {
    fn table<T>(&mut self, metrics: &[Metric<T>], items: &[T], labels: impl Fn(&T) -> String) {
        for (name, help, read) in metrics {
            self.family(name, help, items.iter().map(|item| (labels(item), read(item))));
        }
    }

    fn family(&mut self, name: &str, help: &str, samples: impl Iterator<Item = (String, impl Display)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.text, "# HELP loris_{name} {help}.\n# TYPE loris_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(self.text, "loris_{name}{{{}{labels}}} {value}", self.pool);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_stays_inside_its_quotes() {
        assert_eq!(super::label("path", "a\"} 1\nb\\"), r#"path="a\"} 1\nb\\""#);
    }
}
