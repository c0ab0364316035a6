//! Which of the serving threads listens for the next request.
//!
//! Left to itself, the kernel gives each request to the thread that has slept longest, and waking
//! that costs more than most requests do. So one thread listens and serves, and stays awake between
//! requests that come briskly. The others rest here, where the kernel does not wake them. One of
//! them is the *lookout*, who starts to listen when no one else does and
//!
//! - a long request begins, and others wait already or one like it has lately been slow; or
//! - at one of its regular looks, a request waits, or none has begun since the last.
//!
//! A thread that ends a request rests if another listens and nothing waits.

use std::cell::OnceCell;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec};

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
    /// Perhaps one item of a request, with the others still to come.
    Batch,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Lookout {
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
    /// Threads that are on their way to the next request. One yet to serve its first is not counted.
    listening: usize,
    /// Requests begun so far.
    turns: u64,
    /// When the last request ended, and what it was.
    last: Option<(Instant, Work)>,
    pauses: u8,
    wary_until: Option<Instant>,
    lookout: Lookout,
    dismissed: bool,
}

pub(super) struct Crew {
    /// Readable when a request waits.
    device: OwnedFd,
    /// With one processor, staying awake would only keep the caller from its next request.
    lingers: bool,
    state: Mutex<State>,
    lookout: Condvar,
    resting: Condvar,
}

/// Dismisses the crew when its thread ends, which means that the connection has.
struct Membership(Arc<Crew>);

impl Drop for Membership {
    fn drop(&mut self) {
        self.0.state.lock().dismissed = true;
        self.0.lookout.notify_all();
        self.0.resting.notify_all();
    }
}

thread_local!(static MEMBERSHIP: OnceCell<Membership> = const { OnceCell::new() });

/// One request. Drop it after the reply: that returns when this thread is to take another.
pub(super) struct Turn<'a> {
    crew: &'a Crew,
    work: Work,
    start: Instant,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.crew.end(self.work, self.start);
        }
    }
}

impl Crew {
    pub(super) fn new(device: OwnedFd) -> Arc<Self> {
        let lingers = std::thread::available_parallelism().is_ok_and(|count| count.get() > 1);
        Arc::new(Self {
            device,
            lingers,
            state: Mutex::default(),
            lookout: Condvar::new(),
            resting: Condvar::new(),
        })
    }

    /// Call first thing in each request.
    pub(super) fn turn(self: &Arc<Self>, work: Work) -> Turn<'_> {
        let was_counted = MEMBERSHIP.with(|member| {
            let known = member.get().is_some();
            member.get_or_init(|| Membership(Arc::clone(self)));
            known
        });
        let (start, others_wait) = (Instant::now(), work == Work::Long && self.is_request_waiting());
        let mut state = self.state.lock();
        state.listening -= usize::from(was_counted);
        state.turns += 1;
        let paused = state.last.is_some_and(|(end, _)| start.saturating_duration_since(end) > LINGER);
        state.pauses = if paused { state.pauses.saturating_add(1) } else { 0 };
        let wary = work == Work::Long && state.wary_until.is_some_and(|until| start < until);
        let lookout = match state.lookout {
            Lookout::Watching | Lookout::Dozing if state.listening == 0 && (others_wait || wary) => {
                Lookout::Called
            }
            Lookout::Dozing => Lookout::Watching,
            unchanged => unchanged,
        };
        if std::mem::replace(&mut state.lookout, lookout) != lookout {
            drop(state);
            self.lookout.notify_one();
        }
        Turn { crew: self, work, start }
    }

    fn is_request_waiting(&self) -> bool {
        let mut watched = [PollFd::new(&self.device, PollFlags::IN)];
        rustix::event::poll(&mut watched, Some(&Timespec::default())) != Ok(0)
    }

    fn end(&self, work: Work, start: Instant) {
        let (now, request_waits) = (Instant::now(), self.is_request_waiting());
        let mut state = self.state.lock();
        if work == Work::Long && now - start > LOOK {
            state.wary_until = Some(now + WARY);
        }
        let before = state.last.replace((now, work)).map(|(_, work)| work);
        let at_once = request_waits || (work == Work::Batch && before == Some(Work::Batch));
        if state.listening > 0 && !at_once && work != Work::Batch {
            self.rest(&mut state);
        }
        state.listening += 1;
        let lingers = self.lingers && !at_once && state.pauses < PAUSES_MAX;
        drop(state);
        let since = Instant::now();
        while lingers && since.elapsed() < LINGER && !self.is_request_waiting() {
            std::thread::yield_now();
        }
    }

    fn rest(&self, state: &mut MutexGuard<'_, State>) {
        self.resting.wait_while(state, |state| state.lookout != Lookout::Absent && !state.dismissed);
        while !state.dismissed {
            let seen = state.turns;
            state.lookout = Lookout::Watching;
            self.lookout.wait_for(state, LOOK);
            if state.listening > 0 && state.turns == seen {
                state.lookout = Lookout::Dozing;
                self.lookout.wait_while(state, |state| state.lookout == Lookout::Dozing && !state.dismissed);
            }
            if state.listening == 0
                && (state.lookout == Lookout::Called || state.turns == seen || self.is_request_waiting())
            {
                break;
            }
        }
        state.lookout = Lookout::Absent;
        self.resting.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::sync::Barrier;

    use super::*;

    /// Has `threads` serve the bytes of `requests`, each sent once the one before has begun, as `fuser` does.
    fn serve(threads: usize, requests: &[u8], work: Work, request: impl Fn(u8) + Sync) {
        let (reader, mut writer) = std::io::pipe().unwrap();
        let crew = Crew::new(reader.try_clone().unwrap().into());
        let (begun, beginnings) = std::sync::mpsc::channel();
        std::thread::scope(|scope| {
            for _ in 0..threads {
                scope.spawn(|| {
                    let mut byte = [0];
                    while (&reader).read(&mut byte).unwrap() == 1 {
                        let _turn = crew.turn(work);
                        begun.send(byte[0]).unwrap();
                        request(byte[0]);
                    }
                });
            }
            for &byte in requests {
                writer.write_all(&[byte]).unwrap();
                assert_eq!(beginnings.recv().unwrap(), byte);
            }
            drop(writer);
        });
    }

    #[test]
    fn requests_that_wait_for_later_ones_get_every_thread_and_all_threads_end() {
        for work in [Work::Brief, Work::Long, Work::Batch] {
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
