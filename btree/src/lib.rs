//! An ordered map of byte strings, kept in the pages of one file.
//!
//! Directories and volume indexes are such maps. The tree changes its pages in place: the layers
//! below make that atomic. Page 0 is the root, so a small map is one page, and its unused end is
//! zeros, so a tiny one fits inside an inode. Pages are input: a malformed one is an error.

mod edit;
mod mend;
mod node;
mod search;

use std::ops::Deref;

use loris_interface::Result;

pub use edit::{insert, remove};
pub use mend::{Gap, Mended, mend};
pub use search::{check, get, scan, scan_within};

/// The size of a page.
pub const PAGE_BYTES: usize = 4096;
/// The longest key.
const KEY_BYTES_MAX: usize = 320;
/// The most that a key and its value take together.
const ENTRY_BYTES_MAX: usize = 1340;

/// The contents of a page. All zeros, as page 0, is an empty map.
pub type Page = [u8; PAGE_BYTES];

/// Where a tree's pages are read from.
pub trait Pages {
    /// A page, borrowed, shared or copied.
    type Held: Deref<Target = Page>;

    /// Reads page `number`. Page 0 of a file that was never written is zeros.
    fn read(&self, number: u32) -> Result<Self::Held>;
}

/// Where a tree's pages are written to.
///
/// An edit reads all that it needs before its first write, so a failed read changes nothing.
pub trait PagesMut: Pages {
    /// Replaces page `number`, or adds it at the end of the file.
    fn write(&mut self, number: u32, page: &Page) -> Result<()>;

    /// Page `number` is free, and will not be read before it is written again.
    fn discard(&mut self, _number: u32) {}

    /// An edit has put `pages` more in use, or if that is negative, fewer. The root is not counted.
    fn count_used(&mut self, _pages: i32) {}
}
