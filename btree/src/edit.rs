//! Changing a tree.

use loris_interface::{Error, Result};
use smallvec::SmallVec;

use crate::node::{
    BRANCH, CAPACITY_BYTES, Cell, DEPTH_MAX, LAST_PAGE_AT, LEAF, MALFORMED, NEXT_FREE_AT, Node, build,
    cell_bytes, list, listed, set_word, word,
};
use crate::{ENTRY_BYTES_MAX, KEY_BYTES_MAX, Page, Pages, PagesMut};

/// Sets the value of `key`. Returns whether the key was there before.
pub fn insert(pages: &mut impl PagesMut, key: &[u8], value: &[u8]) -> Result<bool> {
    if key.len() > KEY_BYTES_MAX || key.len() + value.len() > ENTRY_BYTES_MAX {
        return Err(Error::TooLarge { what: "an index entry", limit: ENTRY_BYTES_MAX as u64 });
    }
    let (path, found) = descend(pages, key)?;
    let mut edit = Edit::new(&path);
    let mut split = edit.put(pages, &path, usize::from(found), (key, value))?;
    for depth in (1..path.len()).rev() {
        let Some((separator, right)) = split else { break };
        split = edit.put(pages, &path[..depth], 0, (&separator, &right.to_le_bytes()))?;
    }
    edit.apply(pages, path)?;
    Ok(found)
}

/// Removes `key`. Returns whether it was there.
pub fn remove(pages: &mut impl PagesMut, key: &[u8]) -> Result<bool> {
    let (path, found) = descend(pages, key)?;
    let (Some(leaf), true) = (path.last(), found) else { return Ok(false) };
    let mut edit = Edit::new(&path);
    let mut page = without(&leaf.page, leaf.index)?;
    let mut depth = path.len() - 1;
    while depth > 0 {
        let Some(freed) = edit.merge(pages, &path[depth - 1], path[depth].number, &page)? else { break };
        depth -= 1;
        page = without(&path[depth].page, freed)?;
    }
    let node = Node::parse(&page)?;
    if depth == 0 && node.kind == BRANCH && node.len() == 1 {
        let only = node.child(0)?;
        page = edit.written.iter().find(|written| written.0 == only).ok_or(MALFORMED)?.1.clone();
        edit.free(pages, only)?;
    }
    edit.write(path[depth].number, page);
    edit.apply(pages, path)?;
    Ok(true)
}

/// A page that an edit can do without, unless it is lost.
fn unless_lost<P: Pages>(pages: &P, number: u32) -> Result<Option<P::Held>> {
    match pages.read(number) {
        Err(Error::Damaged { .. } | Error::Lost { .. } | Error::Io { .. }) => Ok(None),
        page => page.map(Some),
    }
}

fn without(page: &Page, index: usize) -> Result<Box<Page>> {
    Node::parse(page)?.splice(page, index, 1, None)?.ok_or(MALFORMED)
}

/// One page on the way to a key, and the cell taken there.
struct Step<Held> {
    number: u32,
    page: Held,
    index: usize,
}

type Path<Held> = SmallVec<[Step<Held>; 4]>;

fn descend<P: Pages>(pages: &P, key: &[u8]) -> Result<(Path<P::Held>, bool)> {
    let mut path = Path::new();
    let mut number = 0;
    while path.len() < DEPTH_MAX {
        let page = pages.read(number)?;
        let node = Node::parse(&page)?;
        if node.kind == LEAF {
            let (index, found) = node.find(key)?;
            path.push(Step { number, page, index });
            return Ok((path, found));
        }
        let index = node.route(key)?;
        let child = node.child(index)?;
        path.push(Step { number, page, index });
        number = child;
    }
    Err(MALFORMED)
}

/// The pages that one change writes, gathered so that none is written unless all can be.
struct Edit {
    written: SmallVec<[(u32, Box<Page>); 4]>,
    discarded: Vec<u32>,
    /// The pages allocated, less those freed.
    growth: i32,
    last_page: u32,
    next_free: u32,
}

impl Edit {
    fn new(path: &[Step<impl std::ops::Deref<Target = Page>>]) -> Self {
        let root = &path[0].page;
        Self {
            written: SmallVec::new(),
            discarded: Vec::new(),
            growth: 0,
            last_page: word(root, LAST_PAGE_AT),
            next_free: word(root, NEXT_FREE_AT),
        }
    }

    fn write(&mut self, number: u32, page: Box<Page>) {
        self.written.retain(|written| written.0 != number);
        self.written.push((number, page));
    }

    fn allocate(&mut self, pages: &impl Pages) -> Result<u32> {
        self.growth += 1;
        let Some((mut numbers, next)) = self.first_list(pages)? else {
            let full = Error::TooLarge { what: "the number of pages in an index", limit: u32::MAX.into() };
            self.last_page = self.last_page.checked_add(1).ok_or(full)?;
            return Ok(self.last_page);
        };
        let Some(number) = numbers.pop() else { return Ok(std::mem::replace(&mut self.next_free, next)) };
        self.write(self.next_free, list(&numbers, next).ok_or(MALFORMED)?);
        Ok(number)
    }

    fn free(&mut self, pages: &impl Pages, number: u32) -> Result<()> {
        self.growth -= 1;
        if let Some((mut numbers, next)) = self.first_list(pages)? {
            numbers.push(number);
            if let Some(page) = list(&numbers, next) {
                self.write(self.next_free, page);
                self.written.retain(|written| written.0 != number);
                self.discarded.push(number);
                return Ok(());
            }
        }
        let next = std::mem::replace(&mut self.next_free, number);
        self.write(number, list(&[], next).ok_or(MALFORMED)?);
        Ok(())
    }

    /// What the first list names, and the list after it. The pages behind a lost list stay unused
    /// until the tree is mended.
    fn first_list(&self, pages: &impl Pages) -> Result<Option<(Vec<u32>, u32)>> {
        let parse = |page: &Page| Ok((listed(page)?, word(page, NEXT_FREE_AT)));
        match self.written.iter().find(|written| written.0 == self.next_free) {
            _ if self.next_free == 0 => Ok(None),
            Some((_, page)) => parse(page).map(Some),
            None => unless_lost(pages, self.next_free)?.as_deref().map(parse).transpose(),
        }
    }

    /// Puts `cell` in the last page of `path`. If that splits, returns the cell for its parent.
    fn put<P: Pages>(
        &mut self,
        pages: &P,
        path: &[Step<P::Held>],
        replaced: usize,
        cell: Cell<'_>,
    ) -> Result<Option<(Vec<u8>, u32)>> {
        let step = path.last().ok_or(MALFORMED)?;
        let node = Node::parse(&step.page)?;
        let index = step.index + usize::from(node.kind == BRANCH);
        if let Some(page) = node.splice(&step.page, index, replaced, Some(cell))? {
            self.write(step.number, page);
            return Ok(None);
        }
        let mut cells = node.cells()?;
        cells.splice(index..index + replaced, [cell]);
        // Keys that arrive in rising order would leave every page half empty.
        let mut rightmost = true;
        for above in &path[..path.len() - 1] {
            rightmost &= above.index + 1 == Node::parse(&above.page)?.len();
        }
        let rising = rightmost && index + 4 >= cells.len();
        let (left, right) = cells.split_at(split_point(&cells, rising)?);
        let right_number = self.allocate(pages)?;
        self.write(right_number, build(node.kind, right)?);
        let separator = right[0].0;
        if step.number != 0 {
            self.write(step.number, build(node.kind, left)?);
            return Ok(Some((separator.to_vec(), right_number)));
        }
        let left_number = self.allocate(pages)?;
        self.write(left_number, build(node.kind, left)?);
        let children: [Cell<'_>; 2] =
            [(&[], &left_number.to_le_bytes()), (separator, &right_number.to_le_bytes())];
        self.write(0, build(BRANCH, &children)?);
        Ok(None)
    }

    /// Joins `page` with a neighbour if it has grown small and the two fit one page. Returns the
    /// cell of `parent` that is then unused.
    fn merge<P: Pages>(
        &mut self,
        pages: &P,
        parent: &Step<P::Held>,
        number: u32,
        page: &Page,
    ) -> Result<Option<usize>> {
        let (above, node) = (Node::parse(&parent.page)?, Node::parse(page)?);
        if node.used_bytes() > CAPACITY_BYTES / 4 {
            return Ok(None);
        }
        let neighbours =
            [parent.index.checked_sub(1), Some(parent.index + 1).filter(|&next| next < above.len())];
        for index in neighbours.into_iter().flatten() {
            let other_number = above.child(index)?;
            let Some(other_page) = unless_lost(pages, other_number)? else { continue };
            let other = Node::parse(&other_page)?;
            if other.kind != node.kind || other_number == number {
                return Err(MALFORMED);
            }
            if node.used_bytes() + other.used_bytes() <= CAPACITY_BYTES {
                let mut pair = [(number, node), (other_number, other)];
                pair.rotate_left(usize::from(index < parent.index));
                self.write(pair[0].0, build(node.kind, &[pair[0].1.cells()?, pair[1].1.cells()?].concat())?);
                self.free(pages, pair[1].0)?;
                return Ok(Some(index.max(parent.index)));
            }
        }
        Ok(None)
    }

    fn apply<P: PagesMut>(mut self, pages: &mut P, path: Path<P::Held>) -> Result<()> {
        let root = &path[0].page;
        let header_changed =
            (word(root, LAST_PAGE_AT), word(root, NEXT_FREE_AT)) != (self.last_page, self.next_free);
        if header_changed && self.written.iter().all(|written| written.0 != 0) {
            self.written.push((0, Box::new(**root)));
        }
        // A store that shares its pages can change them in place once they are no longer held.
        drop(path);
        self.written.sort_unstable_by_key(|written| written.0);
        for (number, page) in &mut self.written {
            if *number == 0 {
                set_word(page, LAST_PAGE_AT, self.last_page);
                set_word(page, NEXT_FREE_AT, self.next_free);
            }
            pages.write(*number, page)?;
        }
        self.discarded.iter().for_each(|&number| pages.discard(number));
        pages.count_used(self.growth);
        Ok(())
    }
}

/// How many of `cells` stay on the left, so that both halves fit.
fn split_point(cells: &[Cell<'_>], rising: bool) -> Result<usize> {
    let total: usize = cells.iter().copied().map(cell_bytes).sum();
    let wanted = if rising { CAPACITY_BYTES * 7 / 8 } else { total / 2 };
    let mut left = 0;
    let points = (1..cells.len()).filter_map(|count| {
        left += cell_bytes(cells[count - 1]);
        (left <= CAPACITY_BYTES && total - left <= CAPACITY_BYTES).then_some((left.abs_diff(wanted), count))
    });
    points.min().map(|(_, count)| count).ok_or(MALFORMED)
}
