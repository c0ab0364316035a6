//! Where daemons listen.
//!
//! Abstract sockets vanish with their process, so a killed daemon leaves nothing behind. Anyone
//! may take any free name, so each name ends in a random number that cannot be taken in advance,
//! and a client checks who is behind a name before it believes anything.

use std::collections::HashSet;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use loris_interface::PoolId;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::mounts::MountNumber;

/// The name of one daemon's socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Address {
    pub(crate) pool: PoolId,
    pub(crate) mount: MountNumber,
    pub(crate) nonce: u64,
}

impl Address {
    /// The names that sockets have now.
    pub(crate) fn all() -> io::Result<Vec<Self>> {
        let table = std::fs::read("/proc/net/unix")?;
        // Each accepted connection is listed under its listener's name.
        let names: HashSet<_> = String::from_utf8_lossy(&table).lines().filter_map(Self::parse).collect();
        Ok(names.into_iter().collect())
    }

    pub(crate) fn listen(self) -> io::Result<UnixListener> {
        UnixListener::bind_addr(&SocketAddr::from_abstract_name(self.name())?)
    }

    /// Connects without waiting for a listener that accepts nothing.
    pub(crate) fn connect(self) -> io::Result<UnixStream> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
        rustix::net::connect(&socket, &SocketAddrUnix::new_abstract_name(self.name().as_bytes())?)?;
        let stream = UnixStream::from(socket);
        stream.set_nonblocking(false)?;
        Ok(stream)
    }

    fn name(self) -> String {
        format!("loris/{}/{}/{:016x}", self.pool, self.mount, self.nonce)
    }

    fn parse(line: &str) -> Option<Self> {
        let mut parts = line.split_once(" @loris/")?.1.split('/');
        Some(Self {
            pool: PoolId(u128::from_str_radix(parts.next()?, 16).ok()?),
            mount: MountNumber::parse(parts.next()?)?,
            nonce: u64::from_str_radix(parts.next()?, 16).ok()?,
        })
    }
}
