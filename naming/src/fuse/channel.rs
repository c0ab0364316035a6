//! The open `/dev/fuse`: requests come in, and replies and notifications go out, one in each call.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::OwnedFd;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::Errno;
use zerocopy::{FromBytes, IntoBytes};

use super::abi::{self, InHeader, InvalidateEntry, InvalidateInode, OutHeader};
use crate::{Inode, NamingError, WRITE_BYTES_MAX};

/// Room for the longest request, which is a write with its headers.
pub(super) const REQUEST_BYTES_MAX: usize = WRITE_BYTES_MAX + 4096;

/// The number by which a reply names its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RequestId(pub(super) u64);

/// The error that a request is answered with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Refusal(pub(super) Errno);

impl From<NamingError> for Refusal {
    fn from(error: NamingError) -> Self {
        let errno = Errno::from_raw_os_error(error.errno());
        if errno == Errno::IO {
            tracing::error!(%error, "a request failed");
        }
        Self(errno)
    }
}

/// A request, whose arguments are taken from the front one by one.
pub(super) struct Request<'a> {
    pub(super) header: InHeader,
    rest: &'a [u8],
}

impl<'a> Request<'a> {
    pub(super) fn parse(bytes: &'a [u8]) -> io::Result<Self> {
        let (header, rest) = InHeader::read_from_prefix(bytes).map_err(|_| io::ErrorKind::InvalidData)?;
        Ok(Self { header, rest })
    }

    pub(super) fn id(&self) -> RequestId {
        RequestId(self.header.unique)
    }

    /// The file that it is about, or the directory if it has a name.
    pub(super) fn inode(&self) -> Inode {
        Inode(self.header.inode)
    }

    pub(super) fn take<T: FromBytes>(&mut self) -> Result<T, Refusal> {
        let (value, rest) = T::read_from_prefix(self.rest).map_err(|_| Refusal(Errno::INVAL))?;
        self.rest = rest;
        Ok(value)
    }

    pub(super) fn take_bytes(&mut self, count: u32) -> Result<&'a [u8], Refusal> {
        self.rest.split_off(..count as usize).ok_or(Refusal(Errno::INVAL))
    }

    /// The bytes before the next NUL.
    pub(super) fn take_name(&mut self) -> Result<&'a [u8], Refusal> {
        let name = std::ffi::CStr::from_bytes_until_nul(self.rest).map_err(|_| Refusal(Errno::INVAL))?;
        self.rest = &self.rest[name.count_bytes() + 1..];
        Ok(name.to_bytes())
    }
}

/// What came of asking for a request.
pub(super) enum Received {
    Request,
    Nothing,
    /// The kernel has let go of the connection.
    Ended,
}

#[derive(Debug)]
pub(super) struct Channel {
    /// Reads do not block, so that [`Self::stop_waiting`] reaches every thread.
    device: OwnedFd,
    /// Readable once nobody is to wait for requests any longer.
    stopped: OwnedFd,
}

impl Channel {
    pub(super) fn new(device: OwnedFd) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&device, true)?;
        Ok(Self { device, stopped: eventfd(0, EventfdFlags::CLOEXEC)? })
    }

    /// Puts the next request in `buffer`, if one is there. What it does not fill of the buffer's
    /// capacity stays untouched, and so takes no memory.
    pub(super) fn try_receive(&self, buffer: &mut Vec<u8>) -> io::Result<Received> {
        buffer.clear();
        match rustix::io::read(&self.device, rustix::buffer::spare_capacity(buffer)) {
            Ok(0) | Err(Errno::NODEV | Errno::CONNABORTED) => Ok(Received::Ended),
            Ok(_) => Ok(Received::Request),
            // The last is for a request that was withdrawn while it was being read.
            Err(Errno::AGAIN | Errno::INTR | Errno::NOENT) => Ok(Received::Nothing),
            Err(error) => Err(error.into()),
        }
    }

    /// Sleeps until there may be a request. Returns false after [`Self::stop_waiting`].
    pub(super) fn wait(&self) -> bool {
        let mut watched = [&self.device, &self.stopped].map(|source| PollFd::new(source, PollFlags::IN));
        let _ = poll(&mut watched, None);
        watched[1].revents().is_empty()
    }

    pub(super) fn stop_waiting(&self) {
        let _ = rustix::io::write(&self.stopped, 1u64.as_bytes());
    }

    pub(super) fn is_request_waiting(&self) -> bool {
        poll(&mut [PollFd::new(&self.device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
    }

    pub(super) fn reply(&self, request: RequestId, outcome: Result<&[u8], Refusal>) {
        let error = outcome.err().map_or(0, |Refusal(errno)| -errno.raw_os_error());
        match self.send(request.0, error, outcome.unwrap_or_default()) {
            // The connection has been aborted.
            Ok(()) | Err(Errno::NOENT | Errno::NODEV) => {}
            Err(error) => tracing::error!(%error, "the kernel refused a reply"),
        }
    }

    /// Has the kernel forget the attributes of a file. This waits for nothing.
    pub(super) fn invalidate_attributes(&self, inode: Inode) -> io::Result<()> {
        self.notify(
            abi::NOTIFY_INVAL_INODE,
            InvalidateInode { inode: inode.0, offset: -1, length: 0 }.as_bytes(),
        )
    }

    /// Has the kernel forget the attributes of a file and its pages in `range`, and first send those
    /// that are dirty. This waits for the requests on those pages.
    pub(super) fn invalidate_pages(&self, inode: Inode, range: Range<u64>) -> io::Result<()> {
        let Some(offset) = i64::try_from(range.start).ok().filter(|_| !range.is_empty()) else {
            return Ok(());
        };
        let length = i64::try_from(range.end).map_or(0, |end| end - offset);
        self.notify(abi::NOTIFY_INVAL_INODE, InvalidateInode { inode: inode.0, offset, length }.as_bytes())
    }

    /// [`Self::invalidate_pages`], for callers that can only log a failure.
    pub(super) fn drop_pages(&self, inode: Inode, range: Range<u64>) {
        if let Err(error) = self.invalidate_pages(inode, range) {
            tracing::debug!(%inode, %error, "the kernel took no invalidation");
        }
    }

    /// Has the kernel forget what `name` is in `parent`. This waits for the requests on that directory.
    pub(super) fn invalidate_entry(&self, parent: Inode, name: &[u8]) -> io::Result<()> {
        let head = InvalidateEntry { parent: parent.0, name_bytes: name.len() as u32, flags: 0 };
        self.notify(abi::NOTIFY_INVAL_ENTRY, &[head.as_bytes(), name, &[0]].concat())
    }

    fn notify(&self, code: i32, body: &[u8]) -> io::Result<()> {
        match self.send(0, code, body) {
            // The kernel had nothing to forget.
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn send(&self, unique: u64, error: i32, body: &[u8]) -> rustix::io::Result<()> {
        let header = OutHeader { length: (size_of::<OutHeader>() + body.len()) as u32, error, unique };
        rustix::io::writev(&self.device, &[IoSlice::new(header.as_bytes()), IoSlice::new(body)]).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_come_in_order_and_a_missing_one_is_refused() {
        let bytes = [InHeader::default().as_bytes(), 7u32.as_bytes(), b"old\0new"].concat();
        assert!(Request::parse(&bytes[..39]).is_err());
        let mut request = Request::parse(&bytes).unwrap();
        assert_eq!((request.take::<u32>(), request.take_name()), (Ok(7), Ok(&b"old"[..])));
        assert!(
            request.take_name().is_err() && request.take::<u32>().is_err() && request.take_bytes(4).is_err()
        );
        assert_eq!(request.take_bytes(3), Ok(&b"new"[..]));
    }
}
