//! Hystor's block table: 16-bit counters for regions, sub-regions and chunks.
//!
//! A sub-region is 1,024 chunks of one file. A region is 512 sub-regions: those of one large file, or
//! the first of each of 512 files with neighbouring numbers, as they would lie together on a disk.

use std::collections::BTreeMap;

use loris_logical::plugin::FileId;

use crate::parts::Key;

const CHUNKS_PER_PAGE: u64 = 1024;
const PAGES_PER_REGION: u64 = 512;
/// The memory of an entry at each level, with the slack of a growing vector or a half-empty tree.
const CHUNK_BYTES: u64 = 8;
const PAGE_BYTES: u64 = 112;
const REGION_BYTES: u64 = 320;

/// The weight of a request: 2^max(0, 7 - floor(log2 sectors)).
pub(super) fn inverse_bitmap(request_bytes: u64) -> u16 {
    128 >> request_bytes.div_ceil(512).clamp(1, 128).ilog2()
}

/// One page of the table: entries in order of their index, each with a counter and what is below it.
#[derive(Debug, Default)]
struct Page<T>(Vec<(u16, u16, T)>);

impl<T: Default> Page<T> {
    /// Adds `weight` to an entry, after halving the page if it would overflow. Says if it is new.
    fn add(&mut self, index: u16, weight: u16) -> (&mut T, bool) {
        let found = self.0.binary_search_by_key(&index, |entry| entry.0);
        let at = found.unwrap_or_else(|at| {
            self.0.insert(at, (index, 0, T::default()));
            at
        });
        if self.0[at].1.checked_add(weight).is_none() {
            self.0.iter_mut().for_each(|entry| entry.1 /= 2);
        }
        self.0[at].1 += weight;
        (&mut self.0[at].2, found.is_err())
    }
}

#[derive(Debug, Default)]
struct Region {
    counter: u16,
    chunks: u64,
    pages: Page<Page<()>>,
}

impl Region {
    fn bytes(&self) -> u64 {
        REGION_BYTES + self.pages.0.len() as u64 * PAGE_BYTES + self.chunks * CHUNK_BYTES
    }
}

/// The region of a chunk, and its sub-region's index there. A region of first pages has `at` 0.
fn locate(chunk: Key) -> (Key, u16) {
    match chunk.at / CHUNKS_PER_PAGE {
        0 => {
            let index = chunk.packed_file % PAGES_PER_REGION;
            (Key { packed_file: chunk.packed_file - index, at: 0 }, index as u16)
        }
        page => (Key { at: 1 + page / PAGES_PER_REGION, ..chunk }, (page % PAGES_PER_REGION) as u16),
    }
}

fn chunk_at(region: Key, page: u16, index: u16) -> Key {
    match region.at {
        0 => Key { packed_file: region.packed_file + u64::from(page), at: index.into() },
        at => Key {
            at: ((at - 1) * PAGES_PER_REGION + u64::from(page)) * CHUNKS_PER_PAGE + u64::from(index),
            ..region
        },
    }
}

/// Shares `quota` among `parts`, given as (counter, chunks, part), in proportion to their counters.
/// Those with the fewest chunks go first, and what one cannot use passes to the rest.
fn share<T>(quota: u64, mut parts: Vec<(u16, u64, T)>, mut spend: impl FnMut(T, u64) -> u64) -> u64 {
    parts.sort_by_key(|part| part.1);
    let mut total: u64 = parts.iter().map(|part| u64::from(part.0)).sum();
    let mut left = quota;
    for (counter, _, part) in parts.into_iter().filter(|part| part.0 > 0) {
        let own = left * u64::from(counter) / total;
        total -= u64::from(counter);
        left -= if own > 0 { spend(part, own) } else { 0 };
    }
    quota - left
}

#[derive(Debug)]
pub(super) struct BlockTable {
    regions: BTreeMap<Key, Region>,
    bytes: u64,
    bytes_max: u64,
}

impl BlockTable {
    pub(super) fn new(bytes_max: u64) -> Self {
        Self { regions: BTreeMap::new(), bytes: 0, bytes_max }
    }

    pub(super) fn add(&mut self, chunk: Key, weight: u16) {
        let (key, page) = locate(chunk);
        let old = self.regions.get(&key).map(|region| (region.counter, region.bytes()));
        if old.is_some_and(|(counter, _)| counter.checked_add(weight).is_none()) {
            self.regions.values_mut().for_each(|region| region.counter /= 2);
        }
        let region = self.regions.entry(key).or_default();
        region.counter += weight;
        let (_, is_new) = region.pages.add(page, weight).0.add((chunk.at % CHUNKS_PER_PAGE) as u16, weight);
        region.chunks += u64::from(is_new);
        self.bytes += region.bytes() - old.map_or(0, |(_, bytes)| bytes);
        if self.bytes > self.bytes_max {
            self.trim();
        }
    }

    /// Drops the coldest regions until an eighth of the budget is free, so that this is rare.
    fn trim(&mut self) {
        let mut coldest: Vec<(u16, Key)> =
            self.regions.iter().map(|(key, region)| (region.counter, *key)).collect();
        coldest.sort_unstable();
        for (_, key) in coldest {
            if self.bytes <= self.bytes_max / 8 * 7 {
                break;
            }
            self.bytes -= self.regions.remove(&key).map_or(0, |region| region.bytes());
        }
    }

    pub(super) fn forget(&mut self, file: FileId) {
        let (first, page) = locate(Key::new(file, 0));
        if let Some(region) = self.regions.get_mut(&first)
            && let Ok(at) = region.pages.0.binary_search_by_key(&page, |entry| entry.0)
        {
            let before = region.bytes();
            region.chunks -= region.pages.0.remove(at).2.0.len() as u64;
            region.pages.0.shrink_to(2 * region.pages.0.len());
            self.bytes -= before - region.bytes();
        }
        let is_empty = self.regions.get(&first).is_some_and(|region| region.chunks == 0);
        let own = self.regions.range(Key::span(file, 1..u64::MAX)).map(|(key, _)| *key);
        for key in own.chain(is_empty.then_some(first)).collect::<Vec<_>>() {
            self.bytes -= self.regions.remove(&key).map_or(0, |region| region.bytes());
        }
    }

    /// Up to `quota` chunks: the hottest of each sub-region, as many as its heat earns. Each comes
    /// with its counter.
    pub(super) fn candidates(&self, quota: u64) -> Vec<(Key, u16)> {
        let mut chosen = Vec::new();
        let regions =
            self.regions.iter().map(|(key, region)| (region.counter, region.chunks, (*key, region)));
        share(quota, regions.collect(), |(key, region), quota| {
            let pages = region
                .pages
                .0
                .iter()
                .map(|(index, counter, page)| (*counter, page.0.len() as u64, (*index, page)));
            share(quota, pages.collect(), |(index, page), quota| {
                let mut hottest: Vec<_> = page.0.iter().filter(|entry| entry.1 > 0).collect();
                hottest.sort_by_key(|entry| std::cmp::Reverse(entry.1));
                hottest.truncate(usize::try_from(quota).unwrap_or(usize::MAX));
                chosen.extend(hottest.iter().map(|entry| (chunk_at(key, index, entry.0), entry.1)));
                hottest.len() as u64
            })
        });
        chosen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunk(packed_file: u64, at: u64) -> Key {
        Key { packed_file, at }
    }

    #[test]
    fn the_weight_of_a_request_falls_from_128_for_one_sector_to_one() {
        assert_eq!([512, 4096, 6144, 32_768, 65_536, 1 << 30].map(inverse_bitmap), [128, 16, 16, 2, 1, 1]);
    }

    #[test]
    fn an_overflow_halves_its_own_page_alone() {
        let mut table = BlockTable::new(1 << 20);
        table.add(chunk(1, 1), 100);
        table.add(chunk(1, 5000), 100);
        (0..512).for_each(|_| table.add(chunk(1, 0), 128));
        let counters: BTreeMap<Key, u16> = table.candidates(10_000).into_iter().collect();
        assert_eq!([0, 1, 5000].map(|at| counters[&chunk(1, at)]), [511 * 64 + 128, 50, 100]);
    }

    #[test]
    fn the_quota_is_shared_by_heat_and_what_is_unused_passes_on() {
        let mut table = BlockTable::new(1 << 20);
        (0..20).for_each(|at| table.add(chunk(1, at), 30));
        (0..20).for_each(|at| table.add(chunk(2, at), 10));
        let count = |table: &BlockTable, file| {
            table.candidates(8).iter().filter(|(key, _)| key.packed_file == file).count()
        };
        assert_eq!([1, 2].map(|file| count(&table, file)), [6, 2]);
        table.add(chunk(3, 0), 800);
        assert_eq!([1, 2, 3].map(|file| count(&table, file)), [5, 2, 1], "file 3 earns 4 and has only 1");
    }

    #[test]
    fn a_deleted_file_leaves_nothing() {
        let mut table = BlockTable::new(1 << 20);
        [0, 2000, 1 << 30].into_iter().for_each(|at| table.add(chunk(513, at), 1));
        assert!(table.candidates(9).contains(&(chunk(513, 1 << 30), 1)));
        table.forget(chunk(513, 0).file());
        assert_eq!((table.bytes, table.regions.len()), (0, 0));
    }
}
