//! A lost page costs the entries in it, and no others.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use loris_btree::{Page, Pages, PagesMut, check, get, insert, mend, remove, scan};
use loris_interface::{Error, Result};

/// A page that is not here is lost, or free.
#[derive(Clone)]
struct Memory {
    pages: BTreeMap<u32, Page>,
    length: u32,
}

impl Pages for Memory {
    type Held = Box<Page>;

    fn read(&self, number: u32) -> Result<Box<Page>> {
        let lost = || Error::Damaged { device: "memory".into(), what: "a page", offset: number.into() };
        self.pages.get(&number).copied().map(Box::new).ok_or_else(lost)
    }
}

impl PagesMut for Memory {
    fn write(&mut self, number: u32, page: &Page) -> Result<()> {
        self.length = self.length.max(number + 1);
        self.pages.insert(number, *page);
        Ok(())
    }

    fn discard(&mut self, number: u32) {
        self.pages.remove(&number);
    }
}

fn key(number: u16) -> Vec<u8> {
    [&number.to_be_bytes()[..], &[7; 300]].concat()
}

fn keys(pages: &impl Pages) -> Result<BTreeSet<Vec<u8>>> {
    let mut all = BTreeSet::new();
    scan(pages, &[], |key, _| {
        all.insert(key.to_vec());
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(all)
}

impl Memory {
    /// Three levels deep, with free pages.
    fn filled() -> Result<Self> {
        let mut tree = Self { pages: [(0, [0; 4096])].into(), length: 1 };
        (0..600).try_for_each(|number| insert(&mut tree, &key(number * 7 % 600), b"value").map(drop))?;
        (200..300).try_for_each(|number| remove(&mut tree, &key(number)).map(drop))?;
        Ok(tree)
    }

    /// Takes a page away, and returns the keys that it held if it was a leaf.
    fn lose(&mut self, number: u32) -> Result<BTreeSet<Vec<u8>>> {
        let leaf = self.pages.remove(&number).filter(|page| page[0] == 0);
        leaf.map_or(Ok(BTreeSet::new()), |leaf| keys(&Self { pages: [(0, leaf)].into(), length: 1 }))
    }
}

#[test]
fn mending_keeps_every_leaf_that_is_left_whichever_two_pages_are_lost() -> Result<()> {
    let sound = Memory::filled()?;
    assert_eq!(mend(&mut sound.clone(), sound.length)?, None);
    for (&one, other) in sound.pages.keys().flat_map(|one| [(one, 0), (one, *one), (one, one * 5 % 61)]) {
        let mut tree = sound.clone();
        let lost = &tree.lose(one)? | &tree.lose(other)?;
        let gaps = mend(&mut tree, sound.length)?.map(|mended| mended.gaps).unwrap_or_default();
        check(&tree)?;
        assert_eq!(keys(&tree)?, &keys(&sound)? - &lost, "pages {one} and {other}");
        for key in &lost {
            assert!(gaps.iter().any(|gap| gap.start <= *key && gap.end.as_ref().is_none_or(|end| key < end)));
        }
        (0..600).try_for_each(|number| insert(&mut tree, &key(number), b"again").map(drop))?;
        (0..600).try_for_each(|number| remove(&mut tree, &key(number)).map(drop))?;
        check(&tree)?;
    }
    Ok(())
}

#[test]
fn entries_beside_a_lost_page_can_still_be_removed_and_added() -> Result<()> {
    let sound = Memory::filled()?;
    for &number in sound.pages.keys().skip(1) {
        let mut tree = sound.clone();
        tree.lose(number)?;
        let readable: Vec<_> = (0..600).map(key).filter(|key| get(&tree, key).is_ok()).collect();
        assert!(readable.len() > 400);
        readable.iter().try_for_each(|key| remove(&mut tree, key).map(drop))?;
        readable.iter().try_for_each(|key| insert(&mut tree, key, b"again").map(drop))?;
    }
    Ok(())
}
