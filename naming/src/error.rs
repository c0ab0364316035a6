//! Why an operation was refused, and the errno that says so.

use loris_interface::Error;
use rustix::io::Errno;

/// The result of a naming operation.
pub type Result<T, E = NamingError> = std::result::Result<T, E>;

/// A refused or failed operation.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant and its fields")]
pub enum NamingError {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("{what} is longer than {limit} bytes")]
    NameTooLong { what: &'static str, limit: usize },
    #[error("too many levels of symbolic links")]
    SymlinkLoop,
    #[error("the file has as many links as it can")]
    TooManyLinks,
    #[error("the file would be larger than any can be")]
    FileTooLarge,
    #[error("there is no data from that offset on")]
    PastEnd,
    #[error("{0}")]
    Invalid(&'static str),
    #[error("{0}")]
    NotPermitted(&'static str),
    #[error("{0}")]
    Unsupported(&'static str),
    #[error("the file no longer exists")]
    Stale,
    #[error("the pool was opened read-only")]
    ReadOnly,
    #[error("no such extended attribute")]
    NoXattr,
    #[error("the name of an extended attribute has 1 to 255 bytes")]
    XattrName,
    #[error("the value of an extended attribute has at most 65536 bytes")]
    XattrValue,
    #[error("the names of a file's extended attributes take at most 65536 bytes together")]
    XattrsFull,
    #[error("only a directory has a default ACL")]
    DefaultAcl,
    #[error("the two names are in different volumes: copy the file instead")]
    CrossVolume,
    #[error("the directory is the top of a volume: use `loris volume delete` to remove it")]
    VolumeTop,
    #[error("the directory is not the top of a volume")]
    NotVolume,
    #[error("the volume contains other volumes: delete those first")]
    HoldsVolumes,
    #[error("the pool has {limit} volumes, which is the limit: delete some first")]
    TooManyVolumes { limit: usize },
    #[error("the directories have format {found}, and this version reads up to {known}: upgrade Loris")]
    NewerFormat { found: u8, known: u8 },
    #[error(transparent)]
    Storage(#[from] Error),
}

impl NamingError {
    /// What a system call reports for this error.
    pub fn errno(&self) -> i32 {
        let errno = match self {
            Self::NotFound => Errno::NOENT,
            Self::Exists => Errno::EXIST,
            Self::NotDirectory => Errno::NOTDIR,
            Self::IsDirectory => Errno::ISDIR,
            Self::NotEmpty | Self::HoldsVolumes => Errno::NOTEMPTY,
            Self::NameTooLong { .. } => Errno::NAMETOOLONG,
            Self::SymlinkLoop => Errno::LOOP,
            Self::TooManyLinks => Errno::MLINK,
            Self::FileTooLarge | Self::Storage(Error::TooLarge { .. }) => Errno::FBIG,
            Self::PastEnd => Errno::NXIO,
            Self::Invalid(_) | Self::NotVolume | Self::Storage(Error::Invalid(_)) => Errno::INVAL,
            Self::NotPermitted(_) => Errno::PERM,
            Self::Unsupported(_) => Errno::OPNOTSUPP,
            Self::Stale | Self::Storage(Error::NoFile(_) | Error::NoVolume(_)) => Errno::STALE,
            Self::ReadOnly | Self::Storage(Error::Snapshot(_) | Error::ReadOnly { .. }) => Errno::ROFS,
            Self::NoXattr => Errno::NODATA,
            Self::XattrName => Errno::RANGE,
            Self::XattrValue => Errno::TOOBIG,
            Self::XattrsFull | Self::TooManyVolumes { .. } | Self::Storage(Error::NoSpace) => Errno::NOSPC,
            Self::DefaultAcl => Errno::ACCESS,
            Self::CrossVolume => Errno::XDEV,
            Self::VolumeTop => Errno::BUSY,
            Self::Storage(Error::Quota(_)) => Errno::DQUOT,
            Self::NewerFormat { .. } | Self::Storage(_) => Errno::IO,
        };
        errno.raw_os_error()
    }

    pub(crate) const fn malformed(what: &'static str) -> Self {
        Self::Storage(Error::Malformed { what })
    }

    /// Whether every copy of a page is bad, so that no second try can do better.
    pub(crate) fn is_loss(&self) -> bool {
        matches!(self, Self::Storage(Error::Damaged { .. }))
    }

    /// For a file that a directory names: its absence is damage, not a handle gone stale.
    pub(crate) fn behind_entry(self) -> Self {
        match self {
            Self::Stale => Self::malformed("a directory entry"),
            other => other,
        }
    }
}

impl From<NamingError> for std::io::Error {
    fn from(error: NamingError) -> Self {
        Self::new(Self::from_raw_os_error(error.errno()).kind(), error)
    }
}
