//! The options that `compare` and `advise` share for reading and replaying traces.

use std::path::Path;

use loris_harness::replay::{Format, Options, Replay, Timing};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum TimingArg {
    /// As fast as the pool serves them, which measures throughput
    #[value(alias = "flat")]
    FlatOut,
    /// At their recorded times, which measures latency under that load
    Recorded,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Traces")]
pub(crate) struct TraceArgs {
    /// The format, if it cannot be told: msr, spc, blkparse, fio, arc, cloudphysics, tencent, disksim,
    /// loris or loris-partial; or the columns of any table, as in time=1:ms,op=2,offset=3:512,size=4,disk=5
    #[arg(long, visible_alias = "columns", value_name = "FORMAT", default_value = "auto")]
    trace_format: Format,

    /// When to issue the requests
    #[arg(long, value_name = "TIMING", default_value = "flat-out")]
    trace_timing: TimingArg,

    /// Go through the page cache, although traces are recorded below one
    #[arg(long)]
    trace_cache: bool,

    /// The share of the requests that is not measured
    #[arg(long, value_name = "PERCENT", default_value = "20%", value_parser = share)]
    trace_warm_up: f64,

    /// How many requests may be under way at once [default: 8 flat out, 64 at recorded times]
    #[arg(long, value_name = "N")]
    trace_clients: Option<usize>,

    /// Replay only the first N requests
    #[arg(long, value_name = "N")]
    trace_requests: Option<u64>,
}

fn share(text: &str) -> Result<f64, &'static str> {
    let percent = text.trim().strip_suffix('%').or((text == "0").then_some(text));
    let percent = percent.and_then(|number| number.trim().parse::<f64>().ok());
    (percent.filter(|percent| (0.0..100.0).contains(percent)).map(|percent| percent / 100.0))
        .ok_or("write a percentage from 0% to below 100%, such as 20%")
}

impl TraceArgs {
    pub(crate) fn options(&self) -> Options {
        let mut options = Options::default();
        options.format = self.trace_format.clone();
        options.timing = match self.trace_timing {
            TimingArg::FlatOut => Timing::FlatOut,
            TimingArg::Recorded => Timing::Recorded,
        };
        options.page_cache = self.trace_cache;
        options.warm_up_share = self.trace_warm_up;
        options.clients = self.trace_clients;
        options.requests_max = self.trace_requests;
        options
    }

    pub(crate) fn open(&self, path: &Path) -> loris_harness::Result<Replay> {
        Replay::open(path, &self.options())
    }
}
