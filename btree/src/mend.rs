//! Making a sound tree of the pages that are left of a damaged one.
//!
//! No leaf is moved, and where only leaves are lost no branch either. A tree therefore goes on
//! sharing its pages with its snapshots.

use std::collections::BTreeSet;

use loris_interface::Result;

use crate::node::{
    BRANCH, CAPACITY_BYTES, Cell, DEPTH_MAX, LAST_PAGE_AT, LEAF, MALFORMED, NEXT_FREE_AT, Node, build,
    cell_bytes, list, listed, set_word, word,
};
use crate::{PAGE_BYTES, Page, Pages, PagesMut, check};

/// A page is given up only when this many reads of it have failed.
const READS: usize = 3;
const LISTED_MAX: usize = CAPACITY_BYTES / 4;

/// A stretch of keys among which entries may have been lost.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// Its first key.
    pub start: Vec<u8>,
    /// The key after it, unless it goes on to the end.
    pub end: Option<Vec<u8>>,
}

impl Gap {
    fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.end.as_deref().is_none_or(|end| key < end)
    }
}

/// What [`mend`] has made of a tree.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mended {
    /// Where entries may be missing, in order.
    pub gaps: Vec<Gap>,
    /// The pages that are not free.
    pub used_pages: u32,
}

/// Makes a tree in a file of `length` pages pass [`check`], with every entry that can still be read.
/// Returns `None`, and has written nothing, if it did already.
pub fn mend(pages: &mut impl PagesMut, length: u32) -> Result<Option<Mended>> {
    // A root that has become a hole passes for an empty tree, but not for one of that length.
    let spans_file = |root: &Page| length.saturating_sub(1) <= word(root, LAST_PAGE_AT);
    if check(pages).is_ok() && read(pages, 0).is_some_and(|root| spans_file(&root)) {
        return Ok(None);
    }
    let mut remains = Remains::default();
    remains.visit(pages, 0, Gap::default(), 0);
    let strays = remains.strays(pages, length);
    let last = remains.seen.last().copied().unwrap_or(0).max(length.saturating_sub(1));
    let mut layout = Layout { used: BTreeSet::from([0]), last, next: 1 };
    let root = if strays.is_empty() && remains.lacks_only_leaves() {
        layout.used = remains.seen;
        remains.lost.iter().try_for_each(|lost| pages.write(lost.number, &[0; PAGE_BYTES]))?;
        Box::new(*pages.read(0)?)
    } else {
        let mut leaves: Vec<_> = remains.leaves.into_iter().chain(strays).collect();
        leaves.sort_unstable_by(|one, other| one.first.cmp(&other.first));
        layout.build_branches(pages, leaves)?
    };
    let used_pages = layout.finish(pages, root)?;
    Ok(Some(Mended { gaps: remains.lost.into_iter().map(|lost| lost.keys).collect(), used_pages }))
}

fn read<P: Pages>(pages: &P, number: u32) -> Option<P::Held> {
    (0..READS).find_map(|_| pages.read(number).ok())
}

/// The kind and the cells of a page that has some, in order.
fn contents(page: &Page) -> Option<(u8, Vec<Cell<'_>>)> {
    let node = Node::parse(page).ok()?;
    let cells = node.cells().ok()?;
    let linked = node.kind == LEAF || (0..cells.len()).all(|index| node.child(index).is_ok());
    (linked && !cells.is_empty() && cells.is_sorted_by(|one, other| one.0 < other.0))
        .then_some((node.kind, cells))
}

struct Leaf {
    number: u32,
    first: Vec<u8>,
    last: Vec<u8>,
}

impl Leaf {
    fn new(number: u32, cells: &[Cell<'_>]) -> Option<Self> {
        Some(Self { number, first: cells.first()?.0.to_vec(), last: cells.last()?.0.to_vec() })
    }
}

struct Lost {
    number: u32,
    keys: Gap,
}

/// What can be reached from the root.
#[derive(Default)]
struct Remains {
    seen: BTreeSet<u32>,
    leaves: Vec<Leaf>,
    lost: Vec<Lost>,
    /// The depths at which the walk has ended.
    depths: BTreeSet<usize>,
    /// Some page has been reached twice.
    tangled: bool,
}

impl Remains {
    fn visit(&mut self, pages: &impl Pages, number: u32, keys: Gap, depth: usize) {
        let is_new = self.seen.insert(number);
        self.tangled |= !is_new;
        let page = (is_new && depth < DEPTH_MAX).then(|| read(pages, number)).flatten();
        let fits = |(kind, cells): &(u8, Vec<Cell<'_>>)| {
            cells[usize::from(*kind == BRANCH)..].iter().all(|cell| keys.contains(cell.0))
        };
        match page.as_deref().and_then(contents).filter(fits) {
            Some((BRANCH, cells)) => {
                for (index, (key, child)) in cells.iter().enumerate() {
                    let start = if index == 0 { keys.start.clone() } else { key.to_vec() };
                    let end = cells.get(index + 1).map(|next| next.0.to_vec()).or_else(|| keys.end.clone());
                    let child = (*child).try_into().map_or(0, u32::from_le_bytes);
                    self.visit(pages, child, Gap { start, end }, depth + 1);
                }
                return;
            }
            Some((_, cells)) => self.leaves.extend(Leaf::new(number, &cells)),
            None => self.lost.push(Lost { number, keys }),
        }
        self.depths.insert(depth);
    }

    fn lacks_only_leaves(&self) -> bool {
        !self.tangled && !self.leaves.is_empty() && self.depths.len() == 1
    }

    /// The leaves that hung below lost branches. A page that is freed becomes a hole or a list, so
    /// any leaf in the file was in use.
    fn strays(&self, pages: &impl Pages, length: u32) -> Vec<Leaf> {
        let (mut strays, mut free) = (Vec::new(), BTreeSet::new());
        let in_gap = |leaf: &Leaf| {
            let before = self.lost.partition_point(|lost| lost.keys.start <= leaf.first);
            self.lost[..before].last().is_some_and(|lost| lost.keys.contains(&leaf.last))
        };
        for number in (1..length).filter(|number| !self.seen.contains(number)) {
            let Some(page) = read(pages, number) else { continue };
            free.extend(listed(&page).unwrap_or_default());
            if let Some((LEAF, cells)) = contents(&page) {
                strays.extend(Leaf::new(number, &cells).filter(in_gap));
            }
        }
        strays.retain(|leaf| !free.contains(&leaf.number));
        strays.sort_unstable_by(|one, other| one.first.cmp(&other.first));
        strays.dedup_by(|later, earlier| later.first <= earlier.last);
        strays
    }
}

/// Which pages the mended tree uses.
struct Layout {
    used: BTreeSet<u32>,
    last: u32,
    /// No page below this one is free.
    next: u32,
}

impl Layout {
    fn allocate(&mut self) -> Result<u32> {
        while !self.used.insert(self.next) {
            self.next = self.next.checked_add(1).ok_or(MALFORMED)?;
        }
        self.last = self.last.max(self.next);
        Ok(self.next)
    }

    /// Writes new branches above `leaves`, and returns the root.
    fn build_branches(&mut self, pages: &mut impl PagesMut, leaves: Vec<Leaf>) -> Result<Box<Page>> {
        match &leaves[..] {
            [] => return Ok(Box::new([0; PAGE_BYTES])),
            [only] => return Ok(Box::new(*pages.read(only.number)?)),
            _ => self.used.extend(leaves.iter().map(|leaf| leaf.number)),
        }
        let mut level: Vec<_> =
            leaves.into_iter().map(|leaf| (leaf.first, leaf.number.to_le_bytes())).collect();
        level[0].0.clear();
        loop {
            let cells: Vec<Cell<'_>> = level.iter().map(|(key, child)| (&key[..], &child[..])).collect();
            if let Ok(root) = build(BRANCH, &cells) {
                return Ok(root);
            }
            let widest = cells.iter().copied().map(cell_bytes).max().unwrap_or(1);
            let mut above = Vec::new();
            for cells in cells.chunks((CAPACITY_BYTES / widest).max(2)) {
                let number = self.allocate()?;
                pages.write(number, &*build(BRANCH, cells)?)?;
                above.push((cells[0].0.to_vec(), number.to_le_bytes()));
            }
            level = above;
        }
    }

    /// Lists all other pages as free, writes the root, and returns how many pages are in use.
    fn finish(self, pages: &mut impl PagesMut, mut root: Box<Page>) -> Result<u32> {
        let free: Vec<_> = (1..=self.last).filter(|number| !self.used.contains(number)).collect();
        let mut next = 0;
        for numbers in free.chunks(LISTED_MAX + 1) {
            pages.write(numbers[0], &*list(&numbers[1..], next).ok_or(MALFORMED)?)?;
            numbers[1..].iter().for_each(|&number| pages.discard(number));
            next = numbers[0];
        }
        set_word(&mut root, LAST_PAGE_AT, self.last);
        set_word(&mut root, NEXT_FREE_AT, next);
        pages.write(0, &root)?;
        Ok(self.used.len() as u32)
    }
}
