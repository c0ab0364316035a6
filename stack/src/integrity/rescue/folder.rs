//! Making files at the destination, and nowhere else.
//!
//! Names come from a damaged disk. Each is one component, made anew in a directory that is held
//! open, and no link is ever followed.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use loris_interface::{Timestamp, format_size};
use loris_naming::{Attributes, Kind};
use rustix::fs::{
    self, AtFlags, FileType, Gid, Mode, OFlags, RenameFlags, Timespec, Timestamps, Uid, XattrFlags,
};
use rustix::io::Errno;

use super::{Finding, RescueReport};

const DIRECTORY: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
const SET_ID: u16 = 0o6000;
const OWNERS_NOT_KEPT: &str = "some owners cannot be kept: that takes root";

fn component(name: &[u8]) -> io::Result<&OsStr> {
    let is_plain = !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/');
    is_plain.then(|| OsStr::from_bytes(name)).ok_or(ErrorKind::InvalidFilename.into())
}

/// A directory of the destination.
pub(super) struct Folder {
    directory: OwnedFd,
    /// From the top of the destination.
    path: PathBuf,
}

impl Folder {
    pub(super) fn check_vacant(path: &Path) -> io::Result<()> {
        match path.read_dir().map(|mut entries| entries.next().is_none()) {
            Ok(false) => Err(io::Error::other("it is not empty: name an empty directory, or a new one")),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }

    /// Opens the top of the destination, for this user alone.
    pub(super) fn create(path: &Path, needed_bytes: u64) -> io::Result<Self> {
        let absolute = std::path::absolute(path)?;
        let host =
            absolute.ancestors().find_map(|above| fs::statvfs(above).ok()).ok_or(ErrorKind::NotFound)?;
        let room_bytes = host.f_bavail.saturating_mul(host.f_frsize);
        // A file system that tells no size at all may have any room.
        if needed_bytes > room_bytes && host.f_blocks > 0 {
            let (needed, room) = (format_size(needed_bytes), format_size(room_bytes));
            return Err(io::Error::other(format!(
                "it has room for {room}, and the copy needs {needed}: name a larger one"
            )));
        }
        std::fs::create_dir_all(path)?;
        let directory = fs::open(path, DIRECTORY, Mode::empty())?;
        match fs::fchmod(&directory, Mode::RWXU) {
            // It belongs to someone else, or its file system has no modes.
            Ok(()) | Err(Errno::PERM | Errno::OPNOTSUPP) => Self::check_vacant(path)?,
            Err(error) => return Err(error.into()),
        }
        Ok(Self { directory, path: PathBuf::new() })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn path_of(&self, name: &[u8]) -> PathBuf {
        self.path.join(OsStr::from_bytes(name))
    }

    fn enter(&self, name: &[u8]) -> io::Result<Self> {
        let directory =
            fs::openat(&self.directory, component(name)?, DIRECTORY | OFlags::NOFOLLOW, Mode::empty())?;
        Ok(Self { directory, path: self.path_of(name) })
    }

    pub(super) fn make_folder(&self, name: &[u8]) -> io::Result<Self> {
        fs::mkdirat(&self.directory, component(name)?, Mode::RWXU)?;
        self.enter(name)
    }

    /// Makes a directory in `lost+found`, under the first free variant of `name`.
    pub(super) fn set_aside(&self, name: &str) -> io::Result<Self> {
        let first_free = |name: &str, make: &dyn Fn(&[u8]) -> io::Result<Self>| {
            let variants = (2..100).map(|number| format!("{name}.{number}"));
            variants.fold(make(name.as_bytes()), |made, variant| made.or_else(|_| make(variant.as_bytes())))
        };
        let lost = first_free("lost+found", &|name| self.make_folder(name).or_else(|_| self.enter(name)))?;
        first_free(name, &|name| lost.make_folder(name))
    }

    pub(super) fn make_file(&self, name: &[u8]) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(fs::openat(&self.directory, component(name)?, flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    pub(super) fn make_symlink(&self, name: &[u8], target: &[u8]) -> io::Result<()> {
        Ok(fs::symlinkat(OsStr::from_bytes(target), &self.directory, component(name)?)?)
    }

    pub(super) fn make_special(&self, name: &[u8], attributes: &Attributes) -> io::Result<()> {
        let file_type = match attributes.kind {
            Kind::CharacterDevice => FileType::CharacterDevice,
            Kind::BlockDevice => FileType::BlockDevice,
            Kind::Socket => FileType::Socket,
            _ => FileType::Fifo,
        };
        Ok(fs::mknodat(
            &self.directory,
            component(name)?,
            file_type,
            Mode::empty(),
            attributes.device.into(),
        )?)
    }

    /// Gives one more name to what was made at `path` below `top`.
    pub(super) fn make_link(&self, name: &[u8], top: &Self, path: &Path) -> io::Result<()> {
        let path = path.strip_prefix(&top.path).map_err(io::Error::other)?;
        let mut holder = None;
        for name in path.parent().into_iter().flatten() {
            holder = Some(holder.as_ref().unwrap_or(top).enter(name.as_bytes())?);
        }
        let (holder, first) = (holder.as_ref().unwrap_or(top), path.file_name().ok_or(ErrorKind::NotFound)?);
        Ok(fs::linkat(&holder.directory, first, &self.directory, component(name)?, AtFlags::empty())?)
    }

    /// Fails if `to` is taken, as it may be where case does not count.
    pub(super) fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        let (directory, from, to) = (&self.directory, component(from)?, component(to)?);
        Ok(match fs::renameat_with(directory, from, directory, to, RenameFlags::NOREPLACE) {
            Err(Errno::INVAL | Errno::NOSYS) => match fs::statat(directory, to, AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::NOENT) => fs::renameat(directory, from, directory, to),
                taken => taken.and(Err(Errno::EXIST)),
            },
            outcome => outcome,
        }?)
    }

    pub(super) fn remove(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::unlinkat(&self.directory, component(name)?, AtFlags::empty())?)
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        Ok(fs::syncfs(&self.directory)?)
    }
}

/// All that a file has besides its contents.
pub(super) struct Trimmings {
    pub(super) attributes: Attributes,
    pub(super) xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Trimmings {
    pub(super) fn apply_to_folder(&self, folder: &Folder, report: &mut RescueReport) {
        self.apply_at(folder, ".".as_ref(), folder.path.clone(), report);
    }

    /// Gives them to what has just been made as `name`.
    pub(super) fn apply(&self, folder: &Folder, name: &[u8], report: &mut RescueReport) {
        if let Ok(component) = component(name) {
            self.apply_at(folder, component, folder.path_of(name), report);
        }
    }

    fn apply_at(
        &self,
        Folder { directory, .. }: &Folder,
        name: &OsStr,
        path: PathBuf,
        report: &mut RescueReport,
    ) {
        let Attributes { inode, kind, mut mode, uid, gid, atime, mtime, .. } = self.attributes;
        let mut miss = |what: String| {
            report.missing.push(Finding {
                file: Some(inode.file()),
                path: Some(path.clone()),
                ..Finding::new(what)
            });
        };
        // The highest id stands for "no change".
        let owner = (uid != u32::MAX && gid != u32::MAX).then(|| (Uid::from_raw(uid), Gid::from_raw(gid)));
        let give = |(uid, gid)| {
            fs::chownat(directory, name, Some(uid), Some(gid), AtFlags::SYMLINK_NOFOLLOW).is_ok()
        };
        let is_owned = owner.is_some_and(give);
        if !is_owned {
            mode &= !SET_ID;
        }
        // No call sets an extended attribute relative to a directory.
        let through_proc = Path::new("/proc/self/fd").join(directory.as_raw_fd().to_string()).join(name);
        // An ACL sets the mode too, which may forbid setting the others.
        let (acls, others): (Vec<_>, Vec<_>) =
            self.xattrs.iter().partition(|(key, _)| key.starts_with(b"system."));
        for (key, value) in others.into_iter().chain(acls.into_iter().rev()) {
            if let Err(error) =
                fs::lsetxattr(&through_proc, OsStr::from_bytes(key), value, XattrFlags::empty())
            {
                miss(format!(
                    "the destination does not take its extended attribute {}: {error}",
                    key.escape_ascii()
                ));
            }
        }
        let time = |time: Timestamp| Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.into() };
        let times = Timestamps { last_access: time(atime), last_modification: time(mtime) };
        let mut outcome = fs::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW);
        if kind != Kind::Symlink {
            outcome =
                outcome.and(fs::chmodat(directory, name, Mode::from_raw_mode(mode.into()), AtFlags::empty()));
        }
        // The top may be someone else's.
        if let (Err(error), false) = (outcome, path.as_os_str().is_empty()) {
            miss(format!("the destination does not take its mode or its times: {error}"));
        }
        if !is_owned && report.notes.iter().rev().all(|note| note.what != OWNERS_NOT_KEPT) {
            report.notes.push(Finding::new(OWNERS_NOT_KEPT));
        }
    }
}
