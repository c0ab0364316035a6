//! Which of the serving threads listens for the next request.
//!
//! Waking a thread costs more than most requests do. So one thread listens and serves, and stays
//! awake between requests that come briskly. The others rest here, where the kernel does not wake
//! them. One of them is the *standby*, which starts to listen when no one else does and
//!
//! - a long request begins, and others wait already or one like it has lately been slow; or
//! - at one of its regular looks, a request waits, or none has begun since the last.
//!
//! A thread that ends a request rests if another listens and nothing waits.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::channel::Channel;

/// How long the listener stays awake.
const LINGER: Duration = Duration::from_micros(500);
/// After this many longer pauses in a row, it no longer tries.
const PAUSES_MAX: u8 = 3;
/// The time between looks, and so about how long a request waits behind each one that blocks.
const LOOK: Duration = Duration::from_millis(2);
/// How long a request that took more than [`LOOK`] is held against those like it.
const WARY: Duration = Duration::from_secs(1);

/// What a request is, as far as it matters here.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Work {
    /// Memory or the fastest tier serves it, as a rule.
    Brief,
    /// It may well wait for a disk.
    Long,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Standby {
    #[default]
    Absent,
    Watching,
    /// It has seen no request for a while, and waits for the next without a timer.
    Dozing,
    /// It is to listen at once.
    Called,
}

#[derive(Default)]
struct State {
    /// Threads that are on their way to the next request.
    listening: usize,
    /// Requests begun so far.
    requests: u64,
    last_ended: Option<Instant>,
    pauses: u8,
    wary_until: Option<Instant>,
    standby: Standby,
    stopped: bool,
}

pub(super) struct Scheduler<'a> {
    channel: &'a Channel,
    /// With one processor, staying awake would only keep the caller from its next request.
    lingers: bool,
    state: Mutex<State>,
    standby: Condvar,
    resting: Condvar,
}

/// A thread's leave to take the next request.
pub(super) struct Listener {
    awake_until: Option<Instant>,
}

impl Listener {
    /// Whether to ask again at once when there is no request, rather than sleep.
    pub(super) fn stays_awake(&self) -> bool {
        self.awake_until.is_some_and(|until| Instant::now() < until)
    }
}

impl<'a> Scheduler<'a> {
    pub(super) fn new(channel: &'a Channel) -> Self {
        let lingers = std::thread::available_parallelism().is_ok_and(|count| count.get() > 1);
        Self { channel, lingers, state: Mutex::default(), standby: Condvar::new(), resting: Condvar::new() }
    }

    /// Returns when this thread is to take its first request.
    pub(super) fn listen(&self) -> Listener {
        self.next_listener(self.state.lock())
    }

    /// Runs the request that the listener has taken, and returns when this thread is to take another.
    pub(super) fn serve(&self, _: Listener, work: Work, request: impl FnOnce()) -> Listener {
        let start = Instant::now();
        self.begin(work, start);
        request();
        let (now, mut state) = (Instant::now(), self.state.lock());
        if work == Work::Long && now - start > LOOK {
            state.wary_until = Some(now + WARY);
        }
        state.last_ended = Some(now);
        self.next_listener(state)
    }

    /// Wakes all threads, for good.
    pub(super) fn stop(&self) {
        self.state.lock().stopped = true;
        self.channel.stop_waiting();
        self.standby.notify_all();
        self.resting.notify_all();
    }

    fn begin(&self, work: Work, start: Instant) {
        let others_wait = work == Work::Long && self.channel.is_request_waiting();
        let mut state = self.state.lock();
        state.listening -= 1;
        state.requests += 1;
        let paused = state.last_ended.is_some_and(|end| start.saturating_duration_since(end) > LINGER);
        state.pauses = if paused { state.pauses.saturating_add(1) } else { 0 };
        let wary = work == Work::Long && state.wary_until.is_some_and(|until| start < until);
        let standby = match state.standby {
            Standby::Watching | Standby::Dozing if state.listening == 0 && (others_wait || wary) => {
                Standby::Called
            }
            Standby::Dozing => Standby::Watching,
            unchanged => unchanged,
        };
        if std::mem::replace(&mut state.standby, standby) != standby {
            drop(state);
            self.standby.notify_one();
        }
    }

    fn next_listener(&self, mut state: MutexGuard<'_, State>) -> Listener {
        if state.listening > 0 && !self.channel.is_request_waiting() {
            self.rest(&mut state);
        }
        state.listening += 1;
        let lingers = self.lingers && state.pauses < PAUSES_MAX;
        Listener { awake_until: lingers.then(|| Instant::now() + LINGER) }
    }

    fn rest(&self, state: &mut MutexGuard<'_, State>) {
        self.resting.wait_while(state, |state| state.standby != Standby::Absent && !state.stopped);
        while !state.stopped {
            let seen = state.requests;
            state.standby = Standby::Watching;
            self.standby.wait_for(state, LOOK);
            if state.listening > 0 && state.requests == seen {
                state.standby = Standby::Dozing;
                self.standby.wait_while(state, |state| state.standby == Standby::Dozing && !state.stopped);
            }
            if state.listening == 0
                && (state.standby == Standby::Called
                    || state.requests == seen
                    || self.channel.is_request_waiting())
            {
                break;
            }
        }
        state.standby = Standby::Absent;
        self.resting.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::sync::Barrier;

    use super::*;
    use crate::fuse::session::receive;

    /// Has `threads` serve the bytes of `requests`, each sent once the one before has begun.
    fn serve(threads: usize, requests: &[u8], work: Work, request: impl Fn(u8) + Sync) {
        let (reader, mut writer) = std::io::pipe().unwrap();
        let channel = Channel::new(reader.into()).unwrap();
        let scheduler = Scheduler::new(&channel);
        let (begun, beginnings) = std::sync::mpsc::channel();
        std::thread::scope(|scope| {
            for _ in 0..threads {
                scope.spawn(|| {
                    let (mut byte, mut listener) = (Vec::with_capacity(1), scheduler.listen());
                    while receive(&channel, &mut byte, || listener.stays_awake()).unwrap() {
                        listener = scheduler.serve(listener, work, || {
                            begun.send(byte[0]).unwrap();
                            request(byte[0]);
                        });
                    }
                });
            }
            for &byte in requests {
                writer.write_all(&[byte]).unwrap();
                assert_eq!(beginnings.recv().unwrap(), byte);
            }
            scheduler.stop();
        });
    }

    #[test]
    fn requests_that_wait_for_later_ones_get_every_thread_and_all_threads_end() {
        for work in [Work::Brief, Work::Long] {
            let (all_begun, ended) = (Barrier::new(4), Mutex::new(0));
            let requests = [&[0; 50][..], &[1; 4]].concat().repeat(5);
            serve(4, &requests, work, |waits| {
                if waits == 1 {
                    all_begun.wait();
                }
                *ended.lock() += 1;
            });
            assert_eq!(ended.into_inner(), requests.len());
        }
    }
}
