//! One request being served: its file, its progress and its cancellation.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use loris_naming::{Caller, Inode};
use loris_stack::{Advance, Stack};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::state::Daemon;
use crate::control::{Peer, Progress, Reply, frame};
use crate::mounts::MountNumber;

const REPORT_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Job<'a> {
    pub(super) daemon: &'a Daemon,
    pub(super) stack: &'a Stack,
    stream: &'a UnixStream,
    /// The file system and the inode number of the file that came with the request.
    subject: Option<(MountNumber, u64)>,
    reported: Cell<Instant>,
}

impl<'a> Job<'a> {
    pub(super) fn new(
        daemon: &'a Daemon,
        stack: &'a Stack,
        stream: &'a UnixStream,
        subject: Option<(MountNumber, u64)>,
    ) -> Self {
        Self { daemon, stack, stream, subject, reported: Instant::now().into() }
    }

    /// The file that came with the request.
    pub(super) fn inode(&self) -> Result<Inode> {
        let (mount, number) = self.subject.context("the request names no file")?;
        ensure!(mount == self.daemon.number, "the file is not in this pool");
        Ok(Inode(number))
    }

    /// Who asked.
    pub(super) fn caller(&self) -> Result<Caller> {
        let peer = Peer::of(self.stream)?;
        Ok(Caller::new(peer.user, peer.group))
    }

    /// For the stack's long operations.
    pub(super) fn watch(&self) -> impl FnMut(Advance) -> ControlFlow<()> {
        |Advance { files, done, total, .. }| {
            self.report(Progress { files, done, total, ..Progress::default() })
        }
    }

    /// Tells the client now and then, and breaks off once it has stopped sending or the pool is closing.
    pub(super) fn report(&self, progress: Progress) -> ControlFlow<()> {
        if self.daemon.is_stopping() {
            return ControlFlow::Break(());
        }
        if self.reported.get().elapsed() < REPORT_INTERVAL {
            return ControlFlow::Continue(());
        }
        self.reported.set(Instant::now());
        let mut watched = [PollFd::new(self.stream, PollFlags::OUT | PollFlags::RDHUP)];
        let _ = rustix::event::poll(&mut watched, Some(&Timespec::default()));
        let events = watched[0].revents();
        // A client that is suspended misses reports; it does not hold the job up.
        let gone = events.intersects(PollFlags::RDHUP | PollFlags::HUP | PollFlags::ERR)
            || events.contains(PollFlags::OUT)
                && frame::send(self.stream, &Reply::<()>::Progress(progress), None).is_err();
        if gone { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}
