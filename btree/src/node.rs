//! The layout of one page.
//!
//! ```text
//! 0   kind: 0 leaf, 1 branch, 2 list      4   root only: the highest page number in use
//! 2   number of cells                     8   root and lists: the next list, or 0
//! 12  for each cell, where it ends, counted from the first cell
//! ..  the cells, packed in key order: key length (2 bytes), key, value
//! ```
//!
//! A branch's values are page numbers; each child holds the keys from its cell's key up to the
//! next cell's. The first cell of a branch takes every smaller key too.
//!
//! A list has, in place of cells, the 4-byte numbers of free pages. Those need no storage.

use loris_interface::{Error, Result};

use crate::{PAGE_BYTES, Page};

pub(crate) const HEADER_BYTES: usize = 12;
pub(crate) const CAPACITY_BYTES: usize = PAGE_BYTES - HEADER_BYTES;
/// Far deeper than any real tree. It ends a walk round a cycle.
pub(crate) const DEPTH_MAX: usize = 24;
pub(crate) const MALFORMED: Error = Error::Malformed { what: "an index page" };

pub(crate) const LEAF: u8 = 0;
pub(crate) const BRANCH: u8 = 1;
const LIST: u8 = 2;
pub(crate) const LAST_PAGE_AT: usize = 4;
pub(crate) const NEXT_FREE_AT: usize = 8;

/// A key and its value.
pub(crate) type Cell<'a> = (&'a [u8], &'a [u8]);

pub(crate) fn cell_bytes((key, value): Cell<'_>) -> usize {
    4 + key.len() + value.len()
}

pub(crate) fn word(page: &Page, at: usize) -> u32 {
    u32::from_le_bytes([page[at], page[at + 1], page[at + 2], page[at + 3]])
}

pub(crate) fn set_word(page: &mut Page, at: usize, value: u32) {
    page[at..at + 4].copy_from_slice(&value.to_le_bytes());
}

/// The free pages that a list names.
pub(crate) fn listed(page: &Page) -> Result<Vec<u32>> {
    let count = usize::from(u16::from_le_bytes([page[2], page[3]]));
    let numbers =
        page[HEADER_BYTES..].as_chunks().0.get(..count).filter(|_| page[0] == LIST).ok_or(MALFORMED)?;
    let numbers: Vec<_> = numbers.iter().copied().map(u32::from_le_bytes).collect();
    if numbers.contains(&0) { Err(MALFORMED) } else { Ok(numbers) }
}

/// A list of `numbers`, if they fit one.
pub(crate) fn list(numbers: &[u32], next: u32) -> Option<Box<Page>> {
    (4 * numbers.len() <= CAPACITY_BYTES).then(|| {
        let mut writer = Writer::new(LIST, numbers.len());
        set_word(&mut writer.page, NEXT_FREE_AT, next);
        numbers.iter().for_each(|number| writer.put(&number.to_le_bytes()));
        writer.page
    })
}

/// A leaf or branch, checked as far as it is read.
#[derive(Clone, Copy)]
pub(crate) struct Node<'a> {
    pub(crate) kind: u8,
    ends: &'a [[u8; 2]],
    cells: &'a [u8],
}

impl<'a> Node<'a> {
    pub(crate) fn parse(page: &'a Page) -> Result<Self> {
        let count = usize::from(u16::from_le_bytes([page[2], page[3]]));
        let (ends, rest) = page[HEADER_BYTES..].split_at_checked(2 * count).ok_or(MALFORMED)?;
        let ends = ends.as_chunks().0;
        let cells =
            rest.get(..ends.last().map_or(0, |&end| u16::from_le_bytes(end).into())).ok_or(MALFORMED)?;
        match (page[0], count) {
            (LEAF, _) | (BRANCH, 1..) => Ok(Self { kind: page[0], ends, cells }),
            _ => Err(MALFORMED),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(crate) fn used_bytes(&self) -> usize {
        2 * self.len() + self.cells.len()
    }

    /// Where cell `index` starts; `index` is at most `len`.
    fn start(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |before| u16::from_le_bytes(self.ends[before]).into())
    }

    /// Cell `index`, which is below `len`.
    pub(crate) fn cell(&self, index: usize) -> Result<Cell<'a>> {
        let split = || {
            let (length, rest) =
                self.cells.get(self.start(index)..self.start(index + 1))?.split_first_chunk()?;
            rest.split_at_checked(u16::from_le_bytes(*length).into())
        };
        match split() {
            Some(cell) => Ok(cell),
            None => Err(MALFORMED),
        }
    }

    pub(crate) fn cells(&self) -> Result<Vec<Cell<'a>>> {
        (0..self.len()).map(|index| self.cell(index)).collect()
    }

    pub(crate) fn child(&self, index: usize) -> Result<u32> {
        match self.cell(index)?.1.try_into().map(u32::from_le_bytes) {
            Ok(number @ 1..) => Ok(number),
            _ => Err(MALFORMED),
        }
    }

    /// The index of `key`, or of where it would go, and whether it is there.
    pub(crate) fn find(&self, key: &[u8]) -> Result<(usize, bool)> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = (low + high) / 2;
            match self.cell(middle)?.0.cmp(key) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok((middle, true)),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        Ok((low, false))
    }

    /// The index of the child that covers `key`.
    pub(crate) fn route(&self, key: &[u8]) -> Result<usize> {
        let (index, found) = self.find(key)?;
        Ok(if found { index } else { index.saturating_sub(1) })
    }

    /// `page`, which this was parsed from, with `removed` cells from `index` replaced by `added`.
    /// `None` if that does not fit.
    pub(crate) fn splice(
        &self,
        page: &Page,
        index: usize,
        removed: usize,
        added: Option<Cell<'_>>,
    ) -> Result<Option<Box<Page>>> {
        let (from, to) = (self.start(index), self.start(index + removed));
        let (Some(before), Some(after), true) = (self.cells.get(..from), self.cells.get(to..), from <= to)
        else {
            return Err(MALFORMED);
        };
        let count = self.len() - removed + usize::from(added.is_some());
        let middle = added.map_or(0, |cell| cell_bytes(cell) - 2);
        if 2 * count + before.len() + middle + after.len() > CAPACITY_BYTES {
            return Ok(None);
        }
        let mut writer = Writer::new(self.kind, count);
        writer.page[LAST_PAGE_AT..HEADER_BYTES].copy_from_slice(&page[LAST_PAGE_AT..HEADER_BYTES]);
        writer.put(self.ends[..index].as_flattened());
        if added.is_some() {
            writer.put(&((from + middle) as u16).to_le_bytes());
        }
        let shift = ((from + middle) as u16).wrapping_sub(to as u16);
        for &end in &self.ends[index + removed..] {
            writer.put(&u16::from_le_bytes(end).wrapping_add(shift).to_le_bytes());
        }
        writer.put(before);
        added.into_iter().for_each(|cell| writer.put_cell(cell));
        writer.put(after);
        Ok(Some(writer.page))
    }
}

/// A page of `cells`.
pub(crate) fn build(kind: u8, cells: &[Cell<'_>]) -> Result<Box<Page>> {
    if cells.iter().copied().map(cell_bytes).sum::<usize>() > CAPACITY_BYTES {
        return Err(MALFORMED);
    }
    let mut writer = Writer::new(kind, cells.len());
    let mut end = 0;
    for &cell in cells {
        end += cell_bytes(cell) - 2;
        writer.put(&(end as u16).to_le_bytes());
    }
    cells.iter().for_each(|&cell| writer.put_cell(cell));
    Ok(writer.page)
}

/// The page is on the heap, or each call that passes it on would copy it.
struct Writer {
    page: Box<Page>,
    at: usize,
}

impl Writer {
    fn new(kind: u8, count: usize) -> Self {
        let mut page = Box::new([0; PAGE_BYTES]);
        page[0] = kind;
        page[2..4].copy_from_slice(&(count as u16).to_le_bytes());
        Self { page, at: HEADER_BYTES }
    }

    fn put(&mut self, bytes: &[u8]) {
        self.page[self.at..self.at + bytes.len()].copy_from_slice(bytes);
        self.at += bytes.len();
    }

    fn put_cell(&mut self, (key, value): Cell<'_>) {
        self.put(&(key.len() as u16).to_le_bytes());
        self.put(key);
        self.put(value);
    }
}
