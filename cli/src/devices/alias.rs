//! Seeing through loop devices, partitions and links to where a device's bytes really are.
//!
//! The kernel keeps two users off one block device, and a lock keeps them off one image. Neither
//! sees that an image and a loop device on it, or two loop devices, are the same storage.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{Flock, FlockType};

use crate::mounts::MountNumber;

const SECTOR_BYTES: u64 = 512;
/// Deeper than any real stack of devices. Devices may be rearranged while they are looked at.
const DEPTH_MAX: usize = 32;

/// A block device, by its folder in `/sys`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BlockDevice(PathBuf);

/// Something that holds bytes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Storage {
    Block(BlockDevice),
    File { file_system: u64, inode: u64 },
}

/// The bytes that a device comes down to.
#[derive(Clone, PartialEq, Eq)]
struct Extent {
    base: Storage,
    range: Range<u64>,
}

impl BlockDevice {
    /// All that have any bytes.
    pub(super) fn all() -> impl Iterator<Item = Self> {
        let entries = fs::read_dir("/sys/class/block").into_iter().flatten().flatten();
        let devices = entries.filter_map(|entry| Some(Self(entry.path().canonicalize().ok()?)));
        devices.filter(|device| device.number("size").is_some_and(|sectors| sectors > 0))
    }

    pub(super) fn at(path: &Path) -> Option<Self> {
        Self::numbered(path.metadata().ok().filter(|found| found.file_type().is_block_device())?.rdev())
    }

    fn numbered(number: u64) -> Option<Self> {
        Some(Self(fs::canonicalize(format!("/sys/dev/block/{}", MountNumber::from(number))).ok()?))
    }

    pub(super) fn path(&self) -> PathBuf {
        Path::new("/dev").join(self.0.file_name().unwrap_or_default().to_string_lossy().replace('!', "/"))
    }

    /// Whether it is a part of another, such as a leg of a multipath device.
    pub(super) fn is_held(&self) -> bool {
        self.0.join("holders").read_dir().is_ok_and(|mut holders| holders.next().is_some())
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.number("ro") == Some(1)
    }

    fn number(&self, attribute: &str) -> Option<u64> {
        fs::read_to_string(self.0.join(attribute)).ok()?.trim().parse().ok()
    }

    /// The disk of a partition.
    fn disk(&self) -> Option<Self> {
        self.0.parent().filter(|_| self.0.join("partition").exists()).map(|disk| Self(disk.into()))
    }

    fn backing_path(&self) -> Option<PathBuf> {
        let line = fs::read(self.0.join("loop/backing_file")).ok()?;
        Some(OsStr::from_bytes(line.strip_suffix(b"\n")?).into())
    }

    /// What a partition or loop device is a window on, and where the window starts.
    fn window(&self) -> Option<(Storage, u64)> {
        if let Some(disk) = self.disk() {
            return Some((Storage::Block(disk), self.number("start")? * SECTOR_BYTES));
        }
        let offset = self.number("loop/offset")?;
        // The path is all that a user can learn, but it may be gone, or be one of another namespace.
        let backing = match crate::loop_device::backing(&self.path()) {
            Ok(found) if found.lo_rdevice != 0 => Storage::Block(Self::numbered(found.lo_rdevice)?),
            Ok(found) => Storage::File { file_system: found.lo_device, inode: found.lo_inode },
            Err(_) => Storage::at(&self.backing_path()?)?,
        };
        Some((backing, offset))
    }

    /// Only root can tell, so for a user one that exists is taken to be.
    fn is_in_use(&self) -> bool {
        let opened = rustix::fs::open(self.path(), OFlags::EXCL | OFlags::CLOEXEC, Mode::empty());
        matches!(opened, Err(Errno::BUSY | Errno::ACCESS | Errno::PERM))
    }
}

impl Storage {
    fn at(path: &Path) -> Option<Self> {
        match path.metadata().ok()? {
            found if found.is_file() => Some(Self::File { file_system: found.dev(), inode: found.ino() }),
            _ => BlockDevice::at(path).map(Self::Block),
        }
    }

    /// Itself and all that it is a window on, each with the bytes that it takes there.
    fn layers(&self) -> impl Iterator<Item = Extent> + use<> {
        let size = match self {
            Self::Block(device) => device.number("size").unwrap_or(0) * SECTOR_BYTES,
            Self::File { .. } => u64::MAX,
        };
        let below = |Extent { base, range }: &Extent| {
            let Self::Block(device) = base else { return None };
            let (base, start) = device.window()?;
            Some(Extent { base, range: start.saturating_add(range.start)..start.saturating_add(range.end) })
        };
        std::iter::successors(Some(Extent { base: self.clone(), range: 0..size }), below).take(DEPTH_MAX)
    }

    fn extent(&self) -> Option<Extent> {
        self.layers().last()
    }
}

impl Extent {
    fn at(path: &Path) -> Option<Self> {
        Storage::at(path)?.extent()
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.base == other.base && self.range.start < other.range.end && other.range.start < self.range.end
    }
}

/// Whether the two paths lead to the same bytes, from the first on.
pub(crate) fn is_same_device(one: &Path, other: &Path) -> bool {
    let start = |path| Extent::at(path).map(|extent| (extent.base, extent.range.start));
    start(one).is_some_and(|one| Some(one) == start(other))
}

/// Whether the two paths have any byte in common.
pub(super) fn overlap(one: &Path, other: &Path) -> bool {
    Extent::at(one).zip(Extent::at(other)).is_some_and(|(one, other)| one.overlaps(&other))
}

/// The other block devices that have bytes in common with `path`, and that the kernel does not
/// know to be related to it.
pub(super) fn block_aliases(path: &Path) -> Vec<BlockDevice> {
    let Some(own) = Storage::at(path) else { return Vec::new() };
    let layers: Vec<_> = own.layers().collect();
    // A disk is busy when any of its partitions is, so the partition on the way down speaks for it.
    let is_disk_below = |device: &BlockDevice| {
        layers
            .iter()
            .any(|layer| matches!(&layer.base, Storage::Block(part) if part.disk().as_ref() == Some(device)))
    };
    let is_own = |device: Option<BlockDevice>| device.is_some_and(|device| Storage::Block(device) == own);
    let overlaps = |device: &BlockDevice| {
        Storage::Block(device.clone())
            .extent()
            .zip(layers.last())
            .is_some_and(|(theirs, ours)| theirs.overlaps(ours))
    };
    BlockDevice::all()
        .filter(|device| !is_own(Some(device.clone())) && !is_own(device.disk()) && !is_disk_below(device))
        .filter(overlaps)
        .collect()
}

/// Another name under which the bytes of `path` are in use. Call this with `path` locked: then of two
/// processes that come by different names, at least one sees the other.
pub(super) fn busy_alias(path: &Path) -> Option<PathBuf> {
    let block_device = block_aliases(path).into_iter().find(BlockDevice::is_in_use);
    block_device.map(|device| device.path()).or_else(|| image_below(path).filter(|image| is_locked(image)))
}

/// A loop device reads the block device below it through the kernel's cache, which does not see
/// what is written under other names. This has the kernel forget what it cached there.
pub(super) fn drop_caches_below(path: &Path) {
    for layer in Storage::at(path).iter().flat_map(Storage::layers).skip(1) {
        if let Storage::Block(device) = layer.base {
            let _ =
                File::open(device.path()).map(|file| rustix::fs::fadvise(file, 0, None, Advice::DontNeed));
        }
    }
}

/// The image file at the bottom of a block device.
fn image_below(path: &Path) -> Option<PathBuf> {
    let layers: Vec<_> = Storage::at(path)?.layers().map(|layer| layer.base).collect();
    let [.., Storage::Block(device), image @ Storage::File { .. }] = &layers[..] else { return None };
    device.backing_path().filter(|path| Storage::at(path).as_ref() == Some(image))
}

fn is_locked(image: &Path) -> bool {
    let refuses =
        |file| rustix::fs::flock(file, FlockOperation::NonBlockingLockShared) == Err(Errno::WOULDBLOCK);
    has_record_locks(image) || File::open(image).is_ok_and(refuses)
}

/// Whether a program holds the other kind of lock on an image, as QEMU does.
pub(super) fn has_record_locks(image: &Path) -> bool {
    let lock = Flock::from(FlockType::WriteLock);
    image.is_file()
        && File::open(image)
            .is_ok_and(|file| matches!(rustix::process::fcntl_getlk(file, &lock), Ok(Some(_))))
}

/// Whether the device, file or directory at `path` is stored in the file system `number`, however
/// indirectly. `members` gives the devices of any other file system that is a pool.
pub(crate) fn lies_on(
    path: &Path,
    number: MountNumber,
    members: impl Fn(MountNumber) -> Vec<PathBuf>,
) -> bool {
    let directory = || path.metadata().ok().map(|found| Storage::File { file_system: found.dev(), inode: 0 });
    let (mut ahead, mut seen) = (Vec::from_iter(Storage::at(path).or_else(directory)), BTreeSet::new());
    while let Some(storage) = ahead.pop() {
        match storage {
            _ if !seen.insert(storage.clone()) => {}
            Storage::File { file_system, .. } if MountNumber::from(file_system) == number => return true,
            Storage::File { file_system, .. } => {
                ahead.extend(members(file_system.into()).iter().filter_map(|member| Storage::at(member)));
                ahead.extend(BlockDevice::numbered(file_system).map(Storage::Block));
            }
            Storage::Block(device) => {
                // What LVM, LUKS and RAID devices are made of.
                let parts = device.0.join("slaves").read_dir().into_iter().flatten().flatten();
                ahead.extend(
                    parts.filter_map(|part| {
                        Some(Storage::Block(BlockDevice(part.path().canonicalize().ok()?)))
                    }),
                );
                ahead.extend(device.window().map(|(below, _)| below));
            }
        }
    }
    false
}
