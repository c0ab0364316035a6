//! A connection from `INIT` to `DESTROY`.

use std::io;

use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::abi::{self, InitIn, InitOut, feature, opcode};
use super::adapter::Adapter;
use super::channel::{Channel, REQUEST_BYTES_MAX, Received, Refusal, Request, RequestId};
use super::scheduler::Scheduler;
use crate::{Atime, WRITE_BYTES_MAX};

/// Some features are left out on purpose:
///
/// - With `WRITEBACK_CACHE` the kernel says that a write has succeeded before anyone knows.
/// - With `ASYNC_DIO` a read can find old bytes in the cache after a direct write has finished.
/// - `ATOMIC_O_TRUNC` needs opens to be reported.
/// - `AUTO_INVAL_DATA` drops all cached pages of a file after each write to it.
const FEATURES: u64 = feature::ASYNC_READ
    | feature::BIG_WRITES
    | feature::MAX_PAGES
    | feature::INIT_EXT
    | feature::DO_READDIRPLUS
    | feature::PARALLEL_DIROPS
    | feature::EXPORT_SUPPORT
    | feature::POSIX_ACL
    | feature::DONT_MASK
    | feature::HANDLE_KILLPRIV_V2;
/// These hide reads, so `strictatime` does without them.
const HIDING_FEATURES: u64 = feature::CACHE_SYMLINKS | feature::NO_OPEN_SUPPORT | feature::NO_OPENDIR_SUPPORT;

/// The kernel is to send all its read-ahead at once: see `lanes`.
const BACKGROUND_REQUESTS_MAX: u16 = u16::MAX;

/// What `INIT` came to.
pub(super) struct Agreed {
    /// The kernel's.
    pub(super) minor_version: u32,
    pub(super) features: u64,
}

/// Answers the first request.
pub(super) fn handshake(channel: &Channel, atime: Atime) -> io::Result<Agreed> {
    let mut buffer = Vec::with_capacity(REQUEST_BYTES_MAX);
    if !receive(channel, &mut buffer, || false)? {
        return Err(io::ErrorKind::NotConnected.into());
    }
    let mut request = Request::parse(&buffer)?;
    let is_known =
        |offer: &InitIn| offer.major == abi::MAJOR_VERSION && offer.minor >= abi::MINOR_VERSION_MIN;
    let Some(offer) =
        request.take().ok().filter(|offer| request.header.opcode == opcode::INIT && is_known(offer))
    else {
        channel.reply(request.id(), Err(Refusal(Errno::PROTO)));
        return Err(io::Error::other("Loris needs the FUSE protocol of Linux 4.20 or later"));
    };
    let offered = u64::from(offer.features) | u64::from(request.take::<u32>().unwrap_or(0)) << 32;
    let wanted =
        FEATURES | if atime == Atime::Always { feature::DIRECT_IO_ALLOW_MMAP } else { HIDING_FEATURES };
    let features = offered & wanted;
    let answer = InitOut {
        major: abi::MAJOR_VERSION,
        minor: abi::MINOR_VERSION,
        read_ahead_bytes_max: offer.read_ahead_bytes_max,
        features: features as u32,
        upper_features: (features >> 32) as u32,
        background_requests_max: BACKGROUND_REQUESTS_MAX,
        congestion_threshold: BACKGROUND_REQUESTS_MAX,
        write_bytes_max: WRITE_BYTES_MAX as u32,
        pages_max: (WRITE_BYTES_MAX / rustix::param::page_size()) as u16,
        time_step_ns: 1,
        ..InitOut::default()
    };
    channel.reply(request.id(), Ok(answer.as_bytes()));
    Ok(Agreed { minor_version: offer.minor, features })
}

/// Serves requests until the connection ends, and returns the `DESTROY` unanswered if that ended it.
pub(super) fn run(adapter: &Adapter) -> io::Result<Option<RequestId>> {
    let scheduler = Scheduler::new(&adapter.channel);
    let serve = || {
        let outcome = serve_requests(adapter, &scheduler);
        scheduler.stop();
        outcome
    };
    std::thread::scope(|scope| {
        let spawn = |_| std::thread::Builder::new().name("loris-fuse".into()).spawn_scoped(scope, serve);
        let threads: io::Result<Vec<_>> = (0..adapter.options.threads).map(spawn).collect();
        let mut destroy = None;
        for thread in threads.inspect_err(|_| scheduler.stop())? {
            destroy = destroy.or(thread.join().map_err(|_| io::Error::other("a thread panicked"))??);
        }
        Ok(destroy)
    })
}

fn serve_requests(adapter: &Adapter, scheduler: &Scheduler<'_>) -> io::Result<Option<RequestId>> {
    let mut buffer = Vec::with_capacity(REQUEST_BYTES_MAX);
    let mut listener = scheduler.listen();
    while receive(&adapter.channel, &mut buffer, || listener.stays_awake())? {
        let request = Request::parse(&buffer)?;
        if request.header.opcode == opcode::DESTROY {
            return Ok(Some(request.id()));
        }
        listener = scheduler.serve(listener, super::requests::work(&request), || adapter.serve(request));
    }
    Ok(None)
}

/// Waits for a request and returns false if there will be no more.
pub(super) fn receive(
    channel: &Channel,
    buffer: &mut Vec<u8>,
    stays_awake: impl Fn() -> bool,
) -> io::Result<bool> {
    loop {
        match channel.try_receive(buffer)? {
            Received::Request => return Ok(true),
            Received::Nothing if stays_awake() => std::thread::yield_now(),
            Received::Nothing if channel.wait() => {}
            Received::Nothing | Received::Ended => return Ok(false),
        }
    }
}
