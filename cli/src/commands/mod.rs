//! The commands. Each module has its arguments, with their help, and a `run`.

pub(crate) mod advise;
pub(crate) mod check;
pub(crate) mod clone;
pub(crate) mod compare;
pub(crate) mod device;
pub(crate) mod format;
pub(crate) mod locate;
pub(crate) mod manual;
pub(crate) mod mount;
pub(crate) mod policy;
pub(crate) mod record;
pub(crate) mod redundancy;
pub(crate) mod rescue;
mod rule;
pub(crate) mod scrub;
pub(crate) mod status;
pub(crate) mod steer;
pub(crate) mod top;
pub(crate) mod umount;
pub(crate) mod umount_helper;
pub(crate) mod up;
pub(crate) mod volume;
