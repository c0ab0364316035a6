//! The tree behaves as a `BTreeMap` does, and survives any page.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use loris_btree::{PAGE_BYTES, Page, Pages, PagesMut, check, get, insert, remove, scan};
use loris_interface::{Error, Result};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const DISCARDED: Page = [0xff; PAGE_BYTES];

struct Memory(Vec<Page>);

impl Pages for Memory {
    type Held = Box<Page>;

    fn read(&self, number: u32) -> Result<Box<Page>> {
        self.0.get(number as usize).copied().map(Box::new).ok_or(Error::Invalid("no such page"))
    }
}

impl PagesMut for Memory {
    fn write(&mut self, number: u32, page: &Page) -> Result<()> {
        if number as usize == self.0.len() {
            self.0.push(*page);
        }
        *self.0.get_mut(number as usize).ok_or(Error::Invalid("a page beyond the end"))? = *page;
        Ok(())
    }

    fn discard(&mut self, number: u32) {
        if let Some(page) = self.0.get_mut(number as usize) {
            *page = DISCARDED;
        }
    }
}

fn key(number: u16) -> Vec<u8> {
    [&number.to_be_bytes()[..], &vec![7; usize::from(number) * 31 % 318]].concat()
}

fn entries(pages: &Memory, start: &[u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut all = Vec::new();
    scan(pages, start, |key, value| {
        all.push((key.to_vec(), value.to_vec()));
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(all)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn edits_match_the_model(steps in prop::collection::vec((0..2000u16, prop::option::weighted(0.7, 0..1020usize)), 1..4000)) {
        let (mut pages, mut model) = (Memory(vec![[0; PAGE_BYTES]]), BTreeMap::new());
        for (number, length) in steps {
            let key = key(number);
            prop_assert_eq!(get(&pages, &key)?, model.get(&key).cloned());
            match length.map(|length| vec![length as u8; length]) {
                Some(value) => prop_assert_eq!(insert(&mut pages, &key, &value)?, model.insert(key, value).is_some()),
                None => prop_assert_eq!(remove(&mut pages, &key)?, model.remove(&key).is_some()),
            }
        }
        check(&pages)?;
        let tail: Vec<_> = model.range(key(700)..).map(|(key, value)| (key.clone(), value.clone())).collect();
        prop_assert_eq!(entries(&pages, &key(700))?, tail);
        for key in model.keys() {
            prop_assert!(remove(&mut pages, key)?);
        }
        check(&pages)?;
        prop_assert!(entries(&pages, &[])?.is_empty());
    }

    #[test]
    fn a_tree_that_passes_the_check_can_be_read(damage in prop::collection::vec((0..40usize, 0..60usize, any::<u8>()), 1..6)) {
        let mut pages = Memory(vec![[0; PAGE_BYTES]]);
        for number in 0..800 {
            insert(&mut pages, &key(number), b"value")?;
        }
        for (page, at, byte) in damage {
            pages.0[page][at] = byte;
        }
        let readable = entries(&pages, &[]).is_ok();
        prop_assert!(readable || check(&pages).is_err());
        // Whatever these return, they must return.
        for number in 0..800 {
            let _ = (insert(&mut pages, &key(number + 400), b"other"), remove(&mut pages, &key(number)));
        }
    }
}

#[test]
fn freed_pages_are_used_again() -> Result<()> {
    let mut pages = Memory(vec![[0; PAGE_BYTES]]);
    let mut sizes = Vec::new();
    for _ in 0..2 {
        (0..3000).try_for_each(|number| insert(&mut pages, &key(number), b"value").map(drop))?;
        (0..3000).try_for_each(|number| remove(&mut pages, &key(number)).map(drop))?;
        assert_eq!(pages.0.iter().filter(|&page| *page != DISCARDED).count(), 2, "the root and one list");
        sizes.push(pages.0.len());
    }
    assert_eq!(sizes[0], sizes[1]);
    Ok(())
}
