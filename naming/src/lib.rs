//! The naming layer: POSIX files and directories on top of flat Loris files.
//!
//! [`Naming`] is the whole API. Each of its operations takes its locks, reads and checks all that
//! it needs, and only then makes its changes, in one transaction. It keeps owners, modes and ACLs
//! but does not judge access by them: in a mount the kernel does, and a program that holds a
//! `Naming` holds the devices anyway. The `fuse` module, behind the feature of that name, only
//! translates.
//!
//! | Modules                                        | Job                                         |
//! |------------------------------------------------|---------------------------------------------|
//! | `record`, `directory`, `ledger`, `tree`, `acl` | what is stored                              |
//! | `locks`, `holds`, `transaction`                | what keeps operations apart, and whole      |
//! | `lookup`, `create`, `remove`, `rename`         | names                                       |
//! | `data`, `ranges`, `metadata`, `xattr`          | contents and attributes                     |
//! | `access_time`                                  | when a read is recorded                     |
//! | `orphans`, `volumes`, `check`                  | nameless files, volumes, the offline check  |
//! | `repair`                                       | making all of that sound after damage       |
//!
//! # Lock order
//!
//! 1. `Naming::reshaping`, to move a directory to another parent, or to add or delete a volume.
//! 2. Inode locks, in rising order of inode number.
//! 3. The lock of one ledger.
//! 4. The transaction.
//!
//! The volume table, the table of holds and the list of volumes to sweep are locked only for a
//! moment, with nothing taken inside. Reading a file's data or attributes takes no inode lock.

mod access_time;
mod acl;
mod check;
mod create;
mod data;
mod directory;
mod error;
#[cfg(feature = "fuse")]
pub mod fuse;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod holds;
mod inode;
mod ledger;
mod locks;
mod lookup;
mod metadata;
mod naming;
mod orphans;
mod ranges;
mod record;
mod remove;
mod rename;
mod repair;
mod transaction;
mod tree;
mod volumes;
mod xattr;

pub use check::FileList;
pub use create::Caller;
use create::{LINKS_MAX, TARGET_BYTES_MAX};
use data::WRITE_BYTES_MAX;
pub use data::WriteOptions;
pub use directory::{Entry, NAME_BYTES_MAX};
pub use error::{NamingError, Result};
pub use inode::{Attributes, Inode, Kind};
pub use metadata::Changes;
pub use naming::{Atime, Naming, NamingOptions};
pub use ranges::Allocation;
pub use rename::RenameMode;
pub use repair::{Amendment, RepairOrder, incomplete_name, repair};
pub use volumes::{VOLUMES_MAX, Volume, VolumeKind};
pub use xattr::XattrMode;
