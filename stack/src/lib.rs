//! The four layers of Loris, assembled, and the operations that need more than one of them.
//!
//! A mount, the harness and the simulator all run a [`Stack`]. It starts no thread: its owner calls
//! [`Stack::step`] for each kind of [`Background`] work, from threads or from an event loop.
//!
//! | Module       | Job                                                    |
//! |--------------|--------------------------------------------------------|
//! | `assemble`   | formatting and opening                                 |
//! | `stack`      | background steps, checkpoints and closing              |
//! | `walk`       | visiting a tree while it changes                       |
//! | `steering`   | moves, pins and settings                               |
//! | `survey`     | where data is                                          |
//! | `affected`   | the files that have lost data or lack redundancy       |
//! | `membership` | adding, removing and replacing devices                 |
//! | `integrity`  | check, repair and rescue                               |
//! | `scrub`      | verifying a pool that is in use                        |
//!
//! The one lock, on the table of devices, is a leaf.

mod affected;
mod assemble;
mod error;
mod integrity;
mod membership;
mod options;
mod scrub;
mod stack;
mod steering;
mod survey;
mod walk;
mod watch;

pub use affected::{AffectedFile, LostFile, LostFiles};
pub use error::StackError;
pub use integrity::{Finding, RepairReport, RescueOptions, RescueReport};
pub use options::{NewDevice, Options};
pub use stack::{Background, Stack};
pub use steering::MoveReport;
pub use survey::TreeLocation;
pub use watch::{Advance, Watch, unwatched};

type Result<T, E = StackError> = std::result::Result<T, E>;
