//! The daemon's end of the control channel: who may connect, and what they may ask.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use loris_naming::Inode;
use rustix::fs::OFlags;
use serde_json::Value;

use super::farewell::see_off;
use super::job::Job;
use super::life::spawn;
use super::state::Daemon;
use crate::control::frame::{self, REQUEST_BYTES_MAX};
use crate::control::{Hello, PROTOCOL_VERSION, Peer, Reply, Request};

const OWNER_CONNECTIONS_MAX: usize = 64;
/// Other users have their own allowance, so that they cannot lock the owner out.
const GUEST_CONNECTIONS_MAX: usize = 16;
const SILENCE_MAX: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// Root, or the user who mounted.
    Owner,
    Guest,
}

pub(super) fn serve(listener: &UnixListener, daemon: &Arc<Daemon>) {
    // Each connection holds a clone of one of these, so their counts are the connections.
    let (owners, guests) = (Arc::new(()), Arc::new(()));
    for stream in listener.incoming() {
        let admitted = stream.map_err(anyhow::Error::from).and_then(|stream| {
            let user = Peer::of(&stream)?.user;
            let (role, seats, seats_max) = match user == 0 || user == rustix::process::geteuid().as_raw() {
                true => (Role::Owner, &owners, OWNER_CONNECTIONS_MAX),
                false => (Role::Guest, &guests, GUEST_CONNECTIONS_MAX),
            };
            stream.set_write_timeout(Some(SILENCE_MAX))?;
            stream.set_read_timeout((role == Role::Guest).then_some(SILENCE_MAX))?;
            frame::send(&stream, &Hello { version: PROTOCOL_VERSION, closing: daemon.is_closing() }, None)?;
            if Arc::strong_count(seats) > seats_max {
                let refusal = anyhow!("the daemon is serving {seats_max} commands already: try again later");
                return Ok(reply(&stream, Err(refusal))?);
            }
            let seat = seats.clone();
            spawn("loris-command", daemon, move |daemon| {
                let _seat = seat;
                if let Err(error) = converse(&stream, role, daemon) {
                    tracing::debug!("a command's connection ended: {error}");
                }
            })
        });
        if let Err(error) = admitted {
            tracing::debug!("cannot admit a command: {error:#}");
            // The cause may last, as when descriptors have run out.
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

pub(super) fn reply(stream: &UnixStream, outcome: Result<Value>) -> io::Result<()> {
    let reply = outcome.map_or_else(|error| Reply::Failed(format!("{error:#}")), Reply::Done);
    frame::send(stream, &reply, None)
}

fn converse(stream: &UnixStream, role: Role, daemon: &Daemon) -> io::Result<()> {
    loop {
        let (request, file) = match frame::receive::<Request>(stream, REQUEST_BYTES_MAX) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                return reply(stream, Err(anyhow!("the daemon cannot read the request: {error}")));
            }
            received => received?,
        };
        let farewell = &daemon.farewell;
        match (authorise(role, &request, file.as_ref()), request) {
            (Err(refusal), _) => reply(stream, Err(refusal))?,
            (Ok(()), Request::Unmounting) => return farewell.attend(|| see_off(stream, daemon)),
            // A guest must not be able to hold up the daemon's exit.
            (Ok(()), request) if role == Role::Guest => reply(stream, answer(request, file, stream, daemon))?,
            (Ok(()), request) => farewell.attend(|| reply(stream, answer(request, file, stream, daemon)))?,
        }
    }
}

/// Whatever can wait on others comes before the stack is locked, or it would hold up the last checkpoint.
fn answer(request: Request, file: Option<OwnedFd>, stream: &UnixStream, daemon: &Daemon) -> Result<Value> {
    // Closing a descriptor waits for its file system, and keeping it would make the mount busy.
    let (output, subject) = match request {
        Request::Record => (file, None),
        _ => (None, file.map(crate::mounts::identify).transpose()?),
    };
    if let Request::CloneVolume { source, .. } = request {
        ensure!(
            daemon.mapped_files.write_back_volume(Inode(source).volume()),
            "the volume could not take what programs had stored through mappings, so that is lost and no copy \
             was made: the log names the files and the cause; make room, and try again"
        );
    }
    daemon.with_stack(|stack| Job::new(daemon, stack, stream, subject).answer(request, output))
}

/// A guest may ask only where one file is, and proves the right to know by having it open for
/// reading: the kernel has then checked the modes, groups and ACLs all along its path.
fn authorise(role: Role, request: &Request, file: Option<&OwnedFd>) -> Result<()> {
    if role == Role::Guest {
        let allowed = matches!(request, Request::Locate { recursive: false });
        ensure!(allowed, "permission denied: only root and the user who mounted the pool may do this");
        let flags = rustix::fs::fcntl_getfl(file.context("the request names no file")?)?;
        let readable = [OFlags::RDONLY, OFlags::RDWR].contains(&(flags & OFlags::ACCMODE));
        ensure!(
            readable && !flags.contains(OFlags::PATH),
            "permission denied: the file is not open for reading"
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rustix::fs::Mode;

    use super::*;

    #[test]
    fn a_guest_needs_the_file_open_for_reading_and_gets_no_tree() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let allowed = |recursive, flags| {
            let opened = rustix::fs::open(file.path(), flags, Mode::empty()).unwrap();
            authorise(Role::Guest, &Request::Locate { recursive }, Some(&opened)).is_ok()
        };
        assert!(allowed(false, OFlags::RDONLY) && allowed(false, OFlags::RDWR));
        assert!(!allowed(false, OFlags::WRONLY) && !allowed(false, OFlags::PATH));
        assert!(!allowed(true, OFlags::RDONLY));
        assert!(authorise(Role::Guest, &Request::Locate { recursive: false }, None).is_err());
        assert!(authorise(Role::Guest, &Request::Unmounting, None).is_err());
    }
}
