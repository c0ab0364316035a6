//! Messages on the wire: a little-endian 32-bit length, then that much JSON. A descriptor travels
//! with the first byte.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The longest message that a daemon reads.
pub(crate) const REQUEST_BYTES_MAX: u32 = 64 << 10;
/// The longest message that a client reads.
pub(crate) const REPLY_BYTES_MAX: u32 = 256 << 20;

pub(crate) fn send(
    mut stream: &UnixStream,
    message: &impl Serialize,
    descriptor: Option<BorrowedFd<'_>>,
) -> io::Result<()> {
    let body = serde_json::to_vec(message)?;
    let frame = [&u32::try_from(body.len()).unwrap_or(u32::MAX).to_le_bytes()[..], &body].concat();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if descriptor.is_some() {
        control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
    }
    let slices = [IoSlice::new(&frame)];
    let sent = retry_on_intr(|| rustix::net::sendmsg(stream, &slices, &mut control, SendFlags::NOSIGNAL))?;
    stream.write_all(&frame[sent..])
}

/// The next message and its descriptor. A peer that has hung up gives `UnexpectedEof`.
pub(crate) fn receive<T: DeserializeOwned>(
    stream: &UnixStream,
    bytes_max: u32,
) -> io::Result<(T, Option<OwnedFd>)> {
    let mut first = [0];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = retry_on_intr(|| {
        rustix::net::recvmsg(
            stream,
            &mut [IoSliceMut::new(&mut first)],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        )
    })?;
    let descriptor = first_descriptor(&mut control);
    Ok((decode(first[..received.bytes].chain(stream), bytes_max)?, descriptor))
}

/// Takes the first descriptor that came with a message. Any others are closed with `control`.
pub(crate) fn first_descriptor(control: &mut RecvAncillaryBuffer<'_>) -> Option<OwnedFd> {
    control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    })
}

pub(crate) fn decode<T: DeserializeOwned>(mut source: impl Read, bytes_max: u32) -> io::Result<T> {
    let mut length = [0; 4];
    source.read_exact(&mut length)?;
    let length = u32::from_le_bytes(length);
    if length > bytes_max {
        let message = format!("a message of {length} bytes is over the limit of {bytes_max}");
        return Err(io::Error::new(io::ErrorKind::InvalidData, message));
    }
    let mut body = Vec::new();
    if source.take(length.into()).read_to_end(&mut body)? < length as usize {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    serde_json::from_slice(&body).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;
    use std::os::unix::ffi::OsStringExt;

    use super::*;
    use crate::control::Request;

    #[test]
    fn a_name_of_any_bytes_and_its_descriptor_arrive() {
        let (near, far) = UnixStream::pair().unwrap();
        let file = tempfile::tempfile().unwrap();
        let name = std::ffi::OsString::from_vec(b"\xff\n".to_vec());
        send(&near, &Request::DeleteVolume { name: name.clone() }, Some(file.as_fd())).unwrap();
        send(&near, &Request::Volumes, None).unwrap();

        let (request, descriptor) = receive(&far, REQUEST_BYTES_MAX).unwrap();
        assert!(matches!(request, Request::DeleteVolume { name: got } if got == name));
        assert_eq!(crate::mounts::identify(descriptor.unwrap()), crate::mounts::identify(&file));
        assert!(matches!(receive(&far, REQUEST_BYTES_MAX), Ok((Request::Volumes, None))));
        drop(near);
        assert_eq!(receive::<Request>(&far, 9).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }

    #[test]
    fn long_short_and_deep_messages_are_refused() {
        let refusal = |bytes: &[u8]| decode::<Request>(bytes, REQUEST_BYTES_MAX).unwrap_err();
        assert!(refusal(&[0xff; 4]).to_string().contains("over the limit of 65536"));
        assert_eq!(refusal(b"\x09\0\0\0\"Vol").kind(), io::ErrorKind::UnexpectedEof);
        let deep = [&60_000u32.to_le_bytes()[..], b"{\"Move\":{\"x\":", &[b'['; 60_000]].concat();
        assert_eq!(refusal(&deep).kind(), io::ErrorKind::InvalidData);
    }
}
