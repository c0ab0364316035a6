//! Reading a tree.

use std::collections::HashSet;
use std::ops::ControlFlow;

use loris_interface::Result;

use crate::Pages;
use crate::node::{DEPTH_MAX, LAST_PAGE_AT, LEAF, MALFORMED, NEXT_FREE_AT, Node, listed, word};

/// The value of `key`.
pub fn get(pages: &impl Pages, key: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut number = 0;
    for _ in 0..DEPTH_MAX {
        let page = pages.read(number)?;
        let node = Node::parse(&page)?;
        if node.kind == LEAF {
            let (index, found) = node.find(key)?;
            return found.then(|| Ok(node.cell(index)?.1.to_vec())).transpose();
        }
        number = node.child(node.route(key)?)?;
    }
    Err(MALFORMED)
}

/// Hands `visit` the entries from `start` on, in key order, until it breaks.
pub fn scan(
    pages: &impl Pages,
    start: &[u8],
    visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
) -> Result<()> {
    scan_within(pages, &[], start, visit)
}

/// The same for the keys that start with `prefix`, as `start` does. It reads no leaf that cannot
/// hold one, so the loss of such a leaf does not fail it.
pub fn scan_within(
    pages: &impl Pages,
    prefix: &[u8],
    start: &[u8],
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
) -> Result<()> {
    // Each leaf is found from the root by a key above the last one, so that no arrangement of
    // pages can make the walk go on for ever.
    let mut from = smallvec::SmallVec::<[u8; 64]>::from_slice(start);
    'leaves: loop {
        let mut number = 0;
        let mut next = None;
        for _ in 0..DEPTH_MAX {
            let page = pages.read(number)?;
            let node = Node::parse(&page)?;
            if node.kind != LEAF {
                let index = node.route(&from)?;
                if index + 1 < node.len() {
                    next = Some(smallvec::SmallVec::from_slice(node.cell(index + 1)?.0));
                }
                number = node.child(index)?;
                continue;
            }
            for index in node.find(&from)?.0..node.len() {
                let (key, value) = node.cell(index)?;
                if !key.starts_with(prefix) || visit(key, value)?.is_break() {
                    return Ok(());
                }
            }
            match next {
                None => return Ok(()),
                Some(next) if next <= from => return Err(MALFORMED),
                Some(next) if next.starts_with(prefix) => from = next,
                Some(_) => return Ok(()),
            }
            continue 'leaves;
        }
        return Err(MALFORMED);
    }
}

/// Verifies the order of all keys, and that each page is in the tree or free, exactly once.
pub fn check(pages: &impl Pages) -> Result<()> {
    let mut seen = HashSet::new();
    check_below(pages, 0, (&[], None), 0, &mut seen)?;
    let root = pages.read(0)?;
    let mut free = word(&root, NEXT_FREE_AT);
    while free != 0 {
        let page = pages.read(free)?;
        if !listed(&page)?.into_iter().chain([free]).all(|number| seen.insert(number)) {
            return Err(MALFORMED);
        }
        free = word(&page, NEXT_FREE_AT);
    }
    let last = word(&root, LAST_PAGE_AT);
    let complete = seen.len() - 1 == last as usize && seen.iter().all(|&number| number <= last);
    if complete { Ok(()) } else { Err(MALFORMED) }
}

fn check_below(
    pages: &impl Pages,
    number: u32,
    (low, high): (&[u8], Option<&[u8]>),
    depth: usize,
    seen: &mut HashSet<u32>,
) -> Result<()> {
    if depth == DEPTH_MAX || !seen.insert(number) {
        return Err(MALFORMED);
    }
    let page = pages.read(number)?;
    let node = Node::parse(&page)?;
    let cells = node.cells()?;
    let bounded = &cells[usize::from(node.kind != LEAF)..];
    if !cells.is_sorted_by(|a, b| a.0 < b.0)
        || bounded.iter().any(|&(key, _)| key < low || high.is_some_and(|high| key >= high))
    {
        return Err(MALFORMED);
    }
    for index in (0..cells.len()).filter(|_| node.kind != LEAF) {
        let low = if index == 0 { low } else { cells[index].0 };
        let high = cells.get(index + 1).map(|cell| cell.0).or(high);
        check_below(pages, node.child(index)?, (low, high), depth + 1, seen)?;
    }
    Ok(())
}
