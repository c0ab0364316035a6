//! Who is at the other end of a socket.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use rustix::process::Pid;

/// What the kernel noted of the other process when the connection was made.
pub(crate) struct Peer {
    pub(crate) user: u32,
    pub(crate) group: u32,
    /// `None` if it is outside this process's PID namespace, as a host is to a container.
    pub(crate) process: Option<Pid>,
}

impl Peer {
    #[allow(unsafe_code, reason = "rustix reads the process id into a type that cannot hold the kernel's 0")]
    pub(crate) fn of(socket: impl AsFd) -> io::Result<Self> {
        let mut found = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
        let mut length = size_of_val(&found) as libc::socklen_t;
        let (socket, place) = (socket.as_fd().as_raw_fd(), (&raw mut found).cast());
        // SAFETY: the socket is open, and the kernel writes at most `length` bytes to `found`.
        match unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, place, &mut length) } {
            0 => Ok(Self { user: found.uid, group: found.gid, process: Pid::from_raw(found.pid) }),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
