//! The pages of one ordered map, with edits held back until they can all be made.
//!
//! An operation edits its maps here before it begins its transaction. A page that cannot be read
//! then fails the operation while nothing has changed.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use loris_btree::{PAGE_BYTES, Page, Pages, PagesMut};
use loris_interface::{FileId, Files, Result};
use smallvec::SmallVec;

/// Enough for the path to one leaf, which an operation walks several times.
const RECENT_PAGES_MAX: usize = 6;

type Numbered = SmallVec<[(u32, Rc<Page>); RECENT_PAGES_MAX]>;

pub(crate) struct Tree<'a> {
    files: &'a dyn Files,
    file: FileId,
    recent: RefCell<Numbered>,
    edited: Numbered,
    discarded: Vec<u32>,
}

impl<'a> Tree<'a> {
    pub(crate) fn new(files: &'a dyn Files, file: FileId) -> Self {
        Self { files, file, recent: RefCell::default(), edited: Numbered::new(), discarded: Vec::new() }
    }

    /// What the edits so far will write.
    pub(crate) fn edited_bytes(&self) -> u64 {
        (self.edited.len() * PAGE_BYTES) as u64
    }

    /// The edited pages, with their offsets in the file.
    pub(crate) fn edits(&self) -> impl Iterator<Item = (FileId, u64, &Page)> {
        self.edited.iter().map(|(number, page)| (self.file, offset(*number), &**page))
    }

    /// The pages that the edits have left unused.
    pub(crate) fn holes(&self) -> impl Iterator<Item = (FileId, Range<u64>)> {
        self.discarded.iter().map(|&number| (self.file, offset(number)..offset(number) + PAGE_BYTES as u64))
    }
}

fn offset(number: u32) -> u64 {
    u64::from(number) * PAGE_BYTES as u64
}

impl Pages for Tree<'_> {
    type Held = Rc<Page>;

    fn read(&self, number: u32) -> Result<Rc<Page>> {
        let mut recent = self.recent.borrow_mut();
        if let Some((_, page)) = self.edited.iter().chain(&*recent).find(|held| held.0 == number) {
            return Ok(Rc::clone(page));
        }
        let mut page = Rc::new([0; PAGE_BYTES]);
        let count = self.files.read(self.file, offset(number), &mut Rc::make_mut(&mut page)[..])?;
        // Zeros past the end would pass for an empty leaf, and hide that names are missing.
        if count != PAGE_BYTES && (count, number) != (0, 0) {
            return Err(loris_interface::Error::Malformed { what: "the length of an index" });
        }
        if recent.len() == RECENT_PAGES_MAX {
            recent.pop();
        }
        recent.push((number, Rc::clone(&page)));
        Ok(page)
    }
}

impl PagesMut for Tree<'_> {
    fn write(&mut self, number: u32, page: &Page) -> Result<()> {
        self.discarded.retain(|&discarded| discarded != number);
        match self.edited.binary_search_by_key(&number, |held| held.0) {
            Ok(index) => Rc::make_mut(&mut self.edited[index].1).copy_from_slice(page),
            Err(index) => self.edited.insert(index, (number, Rc::new(*page))),
        }
        Ok(())
    }

    fn discard(&mut self, number: u32) {
        self.discarded.push(number);
    }
}
