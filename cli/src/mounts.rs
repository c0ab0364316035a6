//! The kernel's table of mounts, as far as it concerns Loris.

use std::ffi::OsString;
use std::fmt;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};

use crate::text::shown;

/// The types under which the kernel lists a pool.
pub(crate) const FILE_SYSTEM_TYPE: &str = "fuse.loris";
pub(crate) const BLOCK_FILE_SYSTEM_TYPE: &str = "fuseblk.loris";

/// The number that the kernel gives a mounted file system, the same in all its bind mounts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct MountNumber {
    pub(crate) major: u32,
    pub(crate) minor: u32,
}

impl MountNumber {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (major, minor) = text.split_once(':')?;
        Some(Self { major: major.parse().ok()?, minor: minor.parse().ok()? })
    }
}

impl From<u64> for MountNumber {
    /// From an `st_dev`.
    fn from(number: u64) -> Self {
        Self { major: rustix::fs::major(number), minor: rustix::fs::minor(number) }
    }
}

impl fmt::Display for MountNumber {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.major, self.minor)
    }
}

/// The file system and inode number of an open file.
///
/// This asks no daemon, so it works on a dead mount, on one that the caller may not enter, and
/// from inside the daemon itself.
pub(crate) fn identify(file: impl AsFd) -> rustix::io::Result<(MountNumber, u64)> {
    let ask = |mask| rustix::fs::statx(&file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, mask);
    let found = ask(StatxFlags::INO).or_else(|_| ask(StatxFlags::empty()))?;
    Ok((MountNumber { major: found.stx_dev_major, minor: found.stx_dev_minor }, found.stx_ino))
}

/// A descriptor that names `path` without opening it.
pub(crate) fn handle(path: &Path) -> Result<OwnedFd> {
    let opened = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    opened.map_err(std::io::Error::from).with_context(|| shown(path))
}

/// One place where a pool is mounted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mount {
    pub(crate) number: MountNumber,
    pub(crate) point: PathBuf,
    /// The directory of the pool that appears there: `/`, except in a bind mount.
    pub(crate) root: PathBuf,
    /// The user who mounted it.
    pub(crate) owner: u32,
}

impl Mount {
    fn all() -> Result<Vec<Self>> {
        let table = std::fs::read("/proc/self/mountinfo").context("cannot read /proc/self/mountinfo")?;
        Ok(table.split(|&byte| byte == b'\n').filter_map(Self::parse).collect())
    }

    /// Every place where the file system `number` is mounted, if it is a pool: the original first.
    pub(crate) fn all_of(number: MountNumber) -> Result<Vec<Self>> {
        let mut mounts = Self::all()?;
        mounts.retain(|mount| mount.number == number);
        mounts.sort_by_key(|mount| mount.root != Path::new("/"));
        Ok(mounts)
    }

    /// The pool that holds the open `file`, if one does.
    pub(crate) fn holding(file: impl AsFd) -> Result<Option<Self>> {
        Ok(Self::all_of(identify(file)?.0)?.into_iter().next())
    }

    /// The mount whose top is `path`, if it is a pool's.
    pub(crate) fn at(path: &Path) -> Result<Option<Self>> {
        let file = handle(path)?;
        let real = real_path(&file)?;
        Ok(Self::all_of(identify(&file)?.0)?.into_iter().find(|mount| mount.point == real))
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let separator = 6 + fields.get(6..)?.iter().position(|field| field == b"-")?;
        if ![FILE_SYSTEM_TYPE, BLOCK_FILE_SYSTEM_TYPE].map(str::as_bytes).contains(fields.get(separator + 1)?)
        {
            return None;
        }
        let options = str::from_utf8(fields.get(separator + 3)?).ok()?;
        Some(Self {
            number: MountNumber::parse(str::from_utf8(fields[2]).ok()?)?,
            root: unescape(fields[3]),
            point: unescape(fields[4]),
            owner: options.split(',').find_map(|option| option.strip_prefix("user_id="))?.parse().ok()?,
        })
    }
}

/// Where pools are mounted, for a user who has named some other place.
pub(crate) fn overview() -> String {
    let points: Vec<_> = Mount::all().unwrap_or_default().iter().map(|mount| shown(&mount.point)).collect();
    match points.as_slice() {
        [] => "none is mounted".to_owned(),
        [point] => format!("there is one at {point}"),
        points => format!("there are pools at {}", points.join(", ")),
    }
}

/// The absolute path of an open file, without symbolic links.
pub(crate) fn real_path(file: &OwnedFd) -> std::io::Result<PathBuf> {
    std::fs::read_link(descriptor_path(file))
}

/// Where `path` leads, without symbolic links, even if its last part has yet to be made.
pub(crate) fn resolve(path: &Path) -> std::io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    // As many as the kernel follows.
    for _ in 0..40 {
        let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else { break };
        let folder = folder.canonicalize()?;
        match folder.join(name).read_link() {
            Ok(target) => path = folder.join(target),
            Err(_) => return Ok(folder.join(name)),
        }
    }
    path.canonicalize()
}

/// The path through which an open file can be opened again.
pub(crate) fn descriptor_path(file: &OwnedFd) -> PathBuf {
    format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file)).into()
}

/// Undoes the kernel's `\040` for a space and the like.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::with_capacity(field.len());
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\').and_then(|digits| str::from_utf8(digits).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_of_the_mount_table_is_read() {
        let line = br"91 29 0:52 /sub /mnt/my\040pool rw shared:7 - fuse.loris - rw,user_id=1000,group_id=5";
        let number = MountNumber { major: 0, minor: 52 };
        let expected = Mount { number, point: "/mnt/my pool".into(), root: "/sub".into(), owner: 1000 };
        assert_eq!(Mount::parse(line), Some(expected));
        assert_eq!(Mount::parse(b"91 29 0:52 / /mnt rw - fuse.sshfs fuse.loris rw,user_id=0"), None);
        assert_eq!(Mount::parse(b""), None);
    }
}
