//! The numbers and layouts of the FUSE protocol, as far as they are used. The kernel defines them in
//! `include/uapi/linux/fuse.h`, and never changes one. Integers are in the machine's byte order.

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(super) const MAJOR_VERSION: u32 = 7;
/// The version that added `STATX`.
pub(super) const MINOR_VERSION: u32 = 39;
/// That of Linux 4.20, the first to send a mebibyte in one request.
pub(super) const MINOR_VERSION_MIN: u32 = 28;
/// That of Linux 6.18, the first to send `SYNCFS` to a `fuseblk` mount.
pub(super) const MINOR_VERSION_WITH_SYNCFS: u32 = 45;

/// What a request asks for.
pub(super) mod opcode {
    pub(crate) const LOOKUP: u32 = 1;
    pub(crate) const FORGET: u32 = 2;
    pub(crate) const GETATTR: u32 = 3;
    pub(crate) const SETATTR: u32 = 4;
    pub(crate) const READLINK: u32 = 5;
    pub(crate) const SYMLINK: u32 = 6;
    pub(crate) const MKNOD: u32 = 8;
    pub(crate) const MKDIR: u32 = 9;
    pub(crate) const UNLINK: u32 = 10;
    pub(crate) const RMDIR: u32 = 11;
    pub(crate) const RENAME: u32 = 12;
    pub(crate) const LINK: u32 = 13;
    pub(crate) const OPEN: u32 = 14;
    pub(crate) const READ: u32 = 15;
    pub(crate) const WRITE: u32 = 16;
    pub(crate) const STATFS: u32 = 17;
    pub(crate) const RELEASE: u32 = 18;
    pub(crate) const FSYNC: u32 = 20;
    pub(crate) const SETXATTR: u32 = 21;
    pub(crate) const GETXATTR: u32 = 22;
    pub(crate) const LISTXATTR: u32 = 23;
    pub(crate) const REMOVEXATTR: u32 = 24;
    pub(crate) const INIT: u32 = 26;
    pub(crate) const OPENDIR: u32 = 27;
    pub(crate) const READDIR: u32 = 28;
    pub(crate) const RELEASEDIR: u32 = 29;
    pub(crate) const FSYNCDIR: u32 = 30;
    pub(crate) const INTERRUPT: u32 = 36;
    pub(crate) const DESTROY: u32 = 38;
    pub(crate) const IOCTL: u32 = 39;
    pub(crate) const BATCH_FORGET: u32 = 42;
    pub(crate) const FALLOCATE: u32 = 43;
    pub(crate) const READDIRPLUS: u32 = 44;
    pub(crate) const RENAME2: u32 = 45;
    pub(crate) const LSEEK: u32 = 46;
    pub(crate) const COPY_FILE_RANGE: u32 = 47;
    pub(crate) const SYNCFS: u32 = 50;
    pub(crate) const TMPFILE: u32 = 51;
    pub(crate) const STATX: u32 = 52;
}

/// What the two sides can agree on in `INIT`.
pub(super) mod feature {
    pub(crate) const ASYNC_READ: u64 = 1 << 0;
    pub(crate) const EXPORT_SUPPORT: u64 = 1 << 4;
    pub(crate) const BIG_WRITES: u64 = 1 << 5;
    pub(crate) const DONT_MASK: u64 = 1 << 6;
    pub(crate) const DO_READDIRPLUS: u64 = 1 << 13;
    pub(crate) const NO_OPEN_SUPPORT: u64 = 1 << 17;
    pub(crate) const PARALLEL_DIROPS: u64 = 1 << 18;
    pub(crate) const POSIX_ACL: u64 = 1 << 20;
    pub(crate) const MAX_PAGES: u64 = 1 << 22;
    pub(crate) const CACHE_SYMLINKS: u64 = 1 << 23;
    pub(crate) const NO_OPENDIR_SUPPORT: u64 = 1 << 24;
    pub(crate) const HANDLE_KILLPRIV_V2: u64 = 1 << 28;
    /// The upper half of the features follows.
    pub(crate) const INIT_EXT: u64 = 1 << 30;
    pub(crate) const DIRECT_IO_ALLOW_MMAP: u64 = 1 << 36;
}

/// Which fields of a [`SetattrIn`] count.
pub(super) mod valid {
    pub(crate) const MODE: u32 = 1 << 0;
    pub(crate) const UID: u32 = 1 << 1;
    pub(crate) const GID: u32 = 1 << 2;
    pub(crate) const SIZE: u32 = 1 << 3;
    pub(crate) const ATIME: u32 = 1 << 4;
    pub(crate) const MTIME: u32 = 1 << 5;
    pub(crate) const ATIME_NOW: u32 = 1 << 7;
    pub(crate) const MTIME_NOW: u32 = 1 << 8;
    pub(crate) const KILL_SUIDGID: u32 = 1 << 11;
}

/// In [`OpenOut`]: pass every read and write on.
pub(super) const OPEN_DIRECT_IO: u32 = 1 << 0;
pub(super) const OPEN_KEEP_CACHE: u32 = 1 << 1;
pub(super) const OPEN_CACHE_DIR: u32 = 1 << 3;

/// In [`TransferIn`]: the data was stored through a mapping, and nobody waits for the result.
pub(super) const WRITE_CACHE: u32 = 1 << 0;
/// In [`TransferIn`]: the writer may not keep set-id bits.
pub(super) const WRITE_KILL_SUIDGID: u32 = 1 << 2;

pub(super) const NOTIFY_INVAL_INODE: i32 = 2;
pub(super) const NOTIFY_INVAL_ENTRY: i32 = 3;

/// Defines structs that are their own bytes, with all fields open to this module's siblings.
macro_rules! layouts {
    ($($(#[$doc:meta])* $name:ident { $($field:ident: $type:ty),+ $(,)? })+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
        #[repr(C)]
        pub(super) struct $name { $(pub(super) $field: $type),+ }
    )+};
}

// From the kernel.
layouts! {
    /// Starts each request. `pid` is the calling thread.
    InHeader { length: u32, opcode: u32, unique: u64, inode: u64, uid: u32, gid: u32, pid: u32, unused: u32 }
    InitIn { major: u32, minor: u32, read_ahead_bytes_max: u32, features: u32 }
    ForgetOne { inode: u64, count: u64 }
    SetattrIn {
        valid: u32, padding: u32, handle: u64, size: u64, lock_owner: u64,
        atime: i64, mtime: i64, ctime: i64, atime_ns: u32, mtime_ns: u32, ctime_ns: u32,
        mode: u32, unused: u32, uid: u32, gid: u32, unused_too: u32,
    }
    MknodIn { mode: u32, device: u32, umask: u32, padding: u32 }
    MkdirIn { mode: u32, umask: u32 }
    TmpfileIn { open_flags: u32, mode: u32, umask: u32, unused: u32 }
    Rename2In { new_parent: u64, flags: u32, padding: u32 }
    /// For `READ`, `WRITE` and `READDIR`.
    TransferIn { handle: u64, offset: u64, bytes: u32, flags: u32, lock_owner: u64, open_flags: u32, padding: u32 }
    /// For `SETXATTR`, and without flags for `GETXATTR` and `LISTXATTR`.
    XattrIn { bytes: u32, flags: u32 }
    FallocateIn { handle: u64, offset: u64, length: u64, mode: u32, padding: u32 }
    LseekIn { handle: u64, offset: u64, whence: u32, padding: u32 }
    CopyIn { source_handle: u64, from: u64, target: u64, target_handle: u64, to: u64, length: u64, flags: u64 }
}

// To the kernel.
layouts! {
    /// Starts each reply. A notification has no `unique`, and its code in the place of `error`.
    OutHeader { length: u32, error: i32, unique: u64 }
    InitOut {
        major: u32, minor: u32, read_ahead_bytes_max: u32, features: u32,
        background_requests_max: u16, congestion_threshold: u16, write_bytes_max: u32, time_step_ns: u32,
        pages_max: u16, map_alignment: u16, upper_features: u32, unused: [u32; 7],
    }
    Attr {
        inode: u64, size: u64, sectors: u64, atime: i64, mtime: i64, ctime: i64,
        atime_ns: u32, mtime_ns: u32, ctime_ns: u32,
        mode: u32, links: u32, uid: u32, gid: u32, device: u32, block_bytes: u32, flags: u32,
    }
    EntryOut { inode: u64, generation: u64, name_valid_s: u64, attr_valid_s: u64, valid_ns: [u32; 2], attr: Attr }
    AttrOut { valid_s: u64, valid_ns: u32, unused: u32, attr: Attr }
    StatxTime { seconds: i64, nanoseconds: u32, unused: u32 }
    StatxOut {
        valid_s: u64, valid_ns: u32, flags: u32, spare: [u64; 2],
        mask: u32, block_bytes: u32, attributes: u64, links: u32, uid: u32, gid: u32, mode: u16, padding: u16,
        inode: u64, size: u64, sectors: u64, attributes_mask: u64,
        atime: StatxTime, birth: StatxTime, ctime: StatxTime, mtime: StatxTime,
        device_major: u32, device_minor: u32, unused: [u64; 15],
    }
    OpenOut { handle: u64, flags: u32, padding: u32 }
    /// For `WRITE` and `COPY_FILE_RANGE`, and for the size of extended attributes.
    CountOut { bytes: u32, padding: u32 }
    StatfsOut {
        blocks: u64, free_blocks: u64, available_blocks: u64, files: u64, free_files: u64,
        block_bytes: u32, name_bytes_max: u32, fragment_bytes: u32, unused: [u32; 7],
    }
    /// The name follows, padded to eight bytes. In `READDIRPLUS` an [`EntryOut`] comes first.
    Dirent { inode: u64, cookie: u64, name_bytes: u32, file_type: u32 }
    /// A negative offset means the attributes alone, and a length of zero all pages from the offset on.
    InvalidateInode { inode: u64, offset: i64, length: i64 }
    InvalidateEntry { parent: u64, name_bytes: u32, flags: u32 }
}

// The sizes that the kernel's header gives them.
const _: () = {
    assert!(size_of::<InHeader>() == 40 && size_of::<SetattrIn>() == 88 && size_of::<TransferIn>() == 40);
    assert!(size_of::<InitOut>() == 64 && size_of::<EntryOut>() == 128 && size_of::<AttrOut>() == 104);
    assert!(size_of::<StatxOut>() == 288 && size_of::<StatfsOut>() == 80);
};
