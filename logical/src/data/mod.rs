//! The contents of files.

mod clone;
mod edit;
mod read;
mod repair;
mod write;

pub(crate) use edit::Edit;
pub(crate) use read::Reader;
