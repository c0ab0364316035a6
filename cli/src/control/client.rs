//! The commands' end of the channel.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;

use super::address::Address;
use super::frame::{self, REPLY_BYTES_MAX, REQUEST_BYTES_MAX};
use super::{Hello, PROTOCOL_VERSION, Peer, Progress, Reply, Request};
use crate::mounts::{self, Mount};
use crate::text::shown;

const GREETING_TIME_MAX: Duration = Duration::from_secs(20);
const CROWDED_TIME_MAX: Duration = Duration::from_secs(1);

/// Reads the greeting on a new connection. Whoever is at the other end can make this wait.
pub(crate) fn greeting(stream: &UnixStream) -> io::Result<Hello> {
    stream.set_read_timeout(Some(GREETING_TIME_MAX))?;
    let (hello, _) = frame::receive(stream, REQUEST_BYTES_MAX)?;
    stream.set_read_timeout(None)?;
    Ok(hello)
}

/// A connection to the daemon of one mount.
pub(crate) struct Client {
    stream: UnixStream,
    version: u32,
    pub(crate) mount: Mount,
}

impl Client {
    /// Connects to the daemon of `mount`, if it answers.
    pub(crate) fn of(mount: &Mount) -> Result<Option<Self>> {
        let mut addresses = Address::all().context("cannot read /proc/net/unix")?;
        addresses.retain(|address| address.mount == mount.number);
        let start = Instant::now();
        // Other users can fill the daemon's queue of connections, but it keeps emptying it.
        while !addresses.is_empty() && start.elapsed() < CROWDED_TIME_MAX {
            for address in std::mem::take(&mut addresses) {
                match address.connect() {
                    Ok(stream) if Peer::of(&stream)?.user == mount.owner => {
                        // The kernel reuses a mount's number at once, so a daemon that is closing may have it too.
                        if let Ok(Hello { version, closing: false }) = greeting(&stream) {
                            return Ok(Some(Self { stream, version, mount: mount.clone() }));
                        }
                    }
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => addresses.push(address),
                    _ => {}
                }
            }
            std::thread::yield_now();
        }
        Ok(None)
    }

    /// Connects to the daemon of the pool that holds `path`, and returns a handle on that file.
    pub(crate) fn open(path: &Path) -> Result<(Self, OwnedFd)> {
        let file = mounts::handle(path)?;
        let mount = Mount::holding(&file)?.with_context(|| {
            format!("{} is not in a mounted Loris pool; {}", shown(path), mounts::overview())
        })?;
        let point = shown(&mount.point);
        let client = Self::of(&mount)?.with_context(|| {
            format!("the daemon of {point} does not answer; if it has died, mount the pool again")
        })?;
        ensure!(
            client.version == PROTOCOL_VERSION,
            "{point} was mounted by another version of loris: unmount it and mount it again"
        );
        Ok((client, file))
    }

    /// Connects to the daemon of the pool that holds `path`, for a request about the whole pool.
    pub(crate) fn to_pool(path: &Path) -> Result<Self> {
        Ok(Self::open(path)?.0)
    }

    /// Whether the daemon takes orders from this process.
    pub(crate) fn is_privileged(&self) -> bool {
        [0, self.mount.owner].contains(&rustix::process::geteuid().as_raw())
    }

    pub(crate) fn stream(&self) -> &UnixStream {
        &self.stream
    }

    /// Sends a short request and waits for its result.
    pub(crate) fn call<T: DeserializeOwned>(&self, request: &Request, file: Option<OwnedFd>) -> Result<T> {
        self.run(request, file, |_| ())
    }

    /// Sends a request and follows it to its end. `file` is closed once sent, so that a long job
    /// does not keep the mount busy.
    pub(crate) fn run<T: DeserializeOwned>(
        &self,
        request: &Request,
        file: Option<OwnedFd>,
        mut watch: impl FnMut(Progress),
    ) -> Result<T> {
        let sent = frame::send(&self.stream, request, file.as_ref().map(AsFd::as_fd));
        drop(file);
        loop {
            // A daemon that hung up may have said why first.
            match frame::receive(&self.stream, REPLY_BYTES_MAX) {
                Ok((Reply::Progress(progress), _)) => watch(progress),
                Ok((Reply::Done(result), _)) => return Ok(result),
                Ok((Reply::Failed(message), _)) => bail!(message),
                Err(error) => {
                    let point = shown(&self.mount.point);
                    let lost = format!("lost the daemon of {point}, which has been stopped or has died");
                    return Err(anyhow!(sent.err().unwrap_or(error)).context(lost));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use loris_interface::PoolId;

    use super::*;
    use crate::mounts::MountNumber;

    #[test]
    fn a_socket_of_another_user_than_the_one_who_mounted_is_passed_over() {
        let number = MountNumber { major: 4000, minor: std::process::id() };
        let listener = Address { pool: PoolId(1), mount: number, nonce: 2 }.listen().unwrap();
        let daemon = std::thread::spawn(move || {
            for stream in listener.incoming().take(2) {
                let _ = frame::send(&stream.unwrap(), &Hello { version: 1, closing: false }, None);
            }
        });
        let me = rustix::process::geteuid().as_raw();
        let mount = |owner| Mount { number, point: "/".into(), root: "/".into(), owner };
        assert!(Client::of(&mount(me + 1)).unwrap().is_none());
        assert!(Client::of(&mount(me)).unwrap().is_some());
        daemon.join().unwrap();
    }
}
