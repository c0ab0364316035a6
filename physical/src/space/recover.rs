//! Doing without a page of a table that has no good twin.
//!
//! A page that has to be read has not changed since the last prepared checkpoint, so the trees of
//! that checkpoint say what it held, even in the middle of an edit. Where they cannot be asked, the
//! page is *given up*: its blocks count as in use, or as shared for good, until a repair.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use loris_interface::Result;

use super::table::{FANOUT_BITS, PAGE_WORDS, Page, PageId, Table};

/// On a larger device, 256 GiB, one leaf is not worth the wait for a walk of all trees.
const RECOUNTED_BLOCKS_MAX: u64 = 1 << 26;

/// The leaves of a table that are not all zeros.
pub(crate) type Leaves = BTreeMap<u64, Arc<Page>>;

/// What the tables should hold.
pub(crate) struct Tally {
    pub(crate) bitmap: Leaves,
    pub(crate) references: Leaves,
}

/// What a recount does about a lost node. The blocks below it cannot be counted, and must not be
/// reused if the node may yet be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LostNodes {
    /// The recount fails.
    Spare,
    /// The node is erased. Only for trees that have not changed, so that none holds a copy of it.
    Erase,
}

/// The trees of the last prepared checkpoint.
pub(crate) trait Recount: Send + Sync {
    /// `None` if a block in use may have been missed.
    fn recount(&self, lost_nodes: LostNodes) -> Option<Tally>;
}

pub(super) struct Recovery {
    trees: Arc<dyn Recount>,
    area: Range<u64>,
    own_part: fn(Tally) -> Leaves,
    /// A leaf that is given up, from its number and the area.
    given_up: fn(u64, &Range<u64>) -> Page,
    /// Kept until the next seal, so that many lost pages cost one walk.
    recounted: Option<Option<Leaves>>,
    /// Leaves have been replaced since the last seal, so the ranks above them mean nothing.
    pub(super) has_replaced: bool,
    pub(super) has_given_up: bool,
}

impl Recovery {
    pub(super) fn new(
        trees: Arc<dyn Recount>,
        area: Range<u64>,
        own_part: fn(Tally) -> Leaves,
        given_up: fn(u64, &Range<u64>) -> Page,
    ) -> Self {
        Self { trees, area, own_part, given_up, recounted: None, has_replaced: false, has_given_up: false }
    }

    pub(super) fn note_seal(&mut self) {
        (self.recounted, self.has_replaced) = (None, false);
    }

    /// What `leaves` held, or what they hold once they are given up.
    fn work_out(&mut self, leaves: Range<u64>, lost_nodes: LostNodes) -> Vec<(u64, Arc<Page>)> {
        let is_worth_it = leaves.end - leaves.start > 1 || self.area.end <= RECOUNTED_BLOCKS_MAX;
        if is_worth_it && self.recounted.is_none() {
            self.recounted = Some(self.trees.recount(lost_nodes).map(self.own_part));
        }
        if let Some(Some(recounted)) = &self.recounted {
            return recounted.range(leaves).map(|(leaf, page)| (*leaf, Arc::clone(page))).collect();
        }
        self.has_given_up = true;
        let mut last = Arc::new((self.given_up)(leaves.start, &self.area));
        let pages = leaves.map(|leaf| {
            let page = (self.given_up)(leaf, &self.area);
            // Nearly all are alike, and there may be millions.
            if page != *last {
                last = Arc::new(page);
            }
            (leaf, Arc::clone(&last))
        });
        pages.collect()
    }
}

impl Table {
    /// Puts changed pages in the place of a lost one and of all below it.
    pub(super) fn recover(&mut self, id @ (level, index): PageId, lost_nodes: LostNodes) -> Result<()> {
        self.change_parent(id)?;
        let total = self.entry(id)?.total;
        if total == 0 {
            // A page above it was lost too, and has just been recovered.
            return Ok(());
        }
        let shift = FANOUT_BITS * level;
        let leaves = index << shift..((index + 1) << shift).min(self.shape.width(0));
        self.clean.retain(|&(below, _), _| below > level);
        self.dirty.insert(id, Arc::new([0; PAGE_WORDS]));
        self.total = self.total.saturating_sub(total);
        for (leaf, page) in self.recovery.work_out(leaves, lost_nodes) {
            self.change_parent((0, leaf))?;
            self.total += (self.summarise)(&page).0;
            self.dirty.insert((0, leaf), page);
        }
        self.recovery.has_replaced = true;
        Ok(())
    }
}
