//! Recognising what a device holds, before it is overwritten.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use loris_interface::{BLOCK_BYTES, Device};
use loris_physical::{FileDevice, OpenError};
use loris_stack::Stack;
use rustix::fs::SeekFrom;
use rustix::io::Errno;

use super::members::probe;

/// How many written zeros are read before the user is asked instead.
const SCAN_BYTES_MAX: u64 = 1 << 30;

/// What a device holds, if anything. In a regular file any byte but zero counts: a disk may hold the
/// litter of its past, but a file that does is someone's.
pub(super) fn contents(device: &Arc<FileDevice>, path: &Path) -> Result<Option<String>> {
    match probe(device.clone()) {
        Ok(module) => return Ok(Some(format!("a member of Loris pool {}", module.identity().pool))),
        Err(OpenError::NotFormatted { .. } | OpenError::TooSmall { .. }) => {}
        Err(OpenError::NewerFormat { .. } | OpenError::Damaged { .. } | OpenError::Shrunk { .. }) => {
            return Ok(Some("a member of a Loris pool".to_owned()));
        }
        Err(OpenError::Foreign { contents, .. }) => return Ok(Some(contents.to_owned())),
        Err(error) => return Err(error.into()),
    }
    if device.size_bytes() < BLOCK_BYTES {
        return Ok((path.metadata()?.len() > 0).then(|| "data".to_owned()));
    }
    let mut first_block = [0; BLOCK_BYTES as usize];
    device.read(0, &mut first_block)?;
    let found = match loris_physical::foreign_contents(&**device)? {
        None if path.is_file() && !first_block.starts_with(Stack::BLANK_MARK) => {
            any_data(&File::open(path)?)?
        }
        known => known,
    };
    Ok(found.map(str::to_owned))
}

/// Reads all of `image` but its holes, up to the first byte that is not zero.
fn any_data(image: &File) -> std::io::Result<Option<&'static str>> {
    const STEP_BYTES: usize = 64 << 10;
    let (mut buffer, zeros, mut offset) = (vec![0; STEP_BYTES], vec![0; STEP_BYTES], 0);
    for _ in 0..=SCAN_BYTES_MAX / STEP_BYTES as u64 {
        offset = match rustix::fs::seek(image, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => return Ok(None),
            found => found?,
        };
        match image.read_at(&mut buffer, offset)? {
            0 => return Ok(None),
            length if buffer[..length] != zeros[..length] => return Ok(Some("data")),
            length => offset += length as u64,
        }
    }
    Ok(Some("over 1 GiB of zeros, and perhaps data after them"))
}
