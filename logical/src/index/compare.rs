//! Comparing the indexes of two related volumes, and making one like the other.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use loris_btree::{Page, Pages, scan};
use loris_interface::{FileNumber, Result};

use super::{Index, Key, Part, key, number_of};
use crate::checkpoint::Changing;

/// The first byte of a leaf.
const LEAF: u8 = 0;

/// A leaf, as a tree of its own.
struct Leaf<'a>(&'a Page);

impl<'a> Pages for Leaf<'a> {
    type Held = &'a Page;

    fn read(&self, _: u32) -> Result<&'a Page> {
        Ok(self.0)
    }
}

/// The files with an entry that only one of two versions of a page has. Over all the pages in which
/// two indexes differ, these include every file that differs.
pub(crate) fn differing_numbers(versions: [Option<&Page>; 2]) -> Result<BTreeSet<FileNumber>> {
    let mut entries = [BTreeSet::new(), BTreeSet::new()];
    for (page, entries) in versions.into_iter().zip(&mut entries) {
        let Some(page) = page.filter(|page| page[0] == LEAF) else { continue };
        scan(&Leaf(page), &[], |key, value| {
            entries.insert((key.to_vec(), value.to_vec()));
            Ok(ControlFlow::Continue(()))
        })?;
    }
    let mut numbers = entries[0]
        .symmetric_difference(&entries[1])
        .map(|(key, _)| number_of(key))
        .collect::<Result<BTreeSet<_>>>()?;
    numbers.remove(&FileNumber(0));
    Ok(numbers)
}

impl Index {
    /// Gives file `number` the settings, attributes and origins that it has in `source`. What is
    /// right already is not written.
    pub(crate) fn copy_descriptions(
        &self,
        guard: &Changing<'_>,
        source: &Self,
        number: FileNumber,
    ) -> Result<()> {
        for part in [Part::Settings, Part::Attribute, Part::AttributeTail] {
            let read = |index: &Self| {
                index.entries(&key(number, part, &[]), usize::MAX, |rest, value| {
                    Ok((key(number, part, rest), value.to_vec()))
                })
            };
            let (wanted, held): (Vec<(Key, _)>, _) = (read(source)?, read(self)?);
            for (key, _) in
                held.iter().filter(|(key, _)| wanted.binary_search_by(|entry| entry.0.cmp(key)).is_err())
            {
                self.writer(guard).remove(key)?;
            }
            for (key, value) in wanted.iter().filter(|entry| held.binary_search(entry).is_err()) {
                self.writer(guard).insert(key, value)?;
            }
        }
        let origins = source.origins(number)?;
        if origins == self.origins(number)? {
            return Ok(());
        }
        self.forget_origins(guard, number)?;
        origins.iter().try_for_each(|origin| self.add_origin(guard, number, origin))
    }
}
