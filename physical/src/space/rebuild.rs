//! Making the tables agree with the trees.

use std::sync::Arc;

use loris_interface::Result;

use super::recover::{Leaves, Tally};
use super::table::{Difference, PAGE_WORDS, Page};
use super::{COUNTS_PER_PAGE, Guard, Space, count_at};

/// How many blocks a rebuild found wrongly recorded.
#[derive(Default)]
pub(crate) struct Corrections {
    pub(crate) leaked: u64,
    pub(crate) marked_free: u64,
    pub(crate) miscounted: u64,
}

/// The bits that `page` has and `other` lacks.
fn surplus(page: &Page, other: &Page) -> u64 {
    page.iter().zip(other).map(|(word, other)| u64::from((word & !other).count_ones())).sum()
}

impl Space {
    /// Makes the tables `present`. `durable` has the blocks that the last checkpoint really uses,
    /// which stay busy until the next is released. No checkpoint is under way.
    pub(crate) fn rebuild(
        &mut self,
        present: &Tally,
        durable: &Leaves,
        corrections: &mut Corrections,
    ) -> Result<()> {
        // All that can fail comes first, so that no count is lowered unless all are right.
        let (groups, counts) =
            (self.bitmap.differences(&present.bitmap)?, self.references.differences(&present.references)?);
        groups.iter().try_for_each(|group| self.group_mut(group.leaf).map(drop))?;
        counts.iter().try_for_each(|page| self.references.leaf_mut(page.leaf).map(drop))?;
        if self.has_given_up() {
            self.bitmap.page_mut((self.bitmap.shape.top(), 0))?;
        }
        for Difference { leaf, old, new } in counts {
            let wrong = (0..COUNTS_PER_PAGE).filter(|&index| count_at(&old, index) != count_at(&new, index));
            corrections.miscounted += wrong.count() as u64;
            self.references.dirty.insert((0, leaf), new);
        }
        for Difference { leaf, old, new } in groups {
            corrections.leaked += surplus(&old, &new);
            corrections.marked_free += surplus(&new, &old);
            self.bitmap.dirty.insert((0, leaf), new);
        }
        let zeros = Arc::new([0; PAGE_WORDS]);
        self.bitmap.total = present.bitmap.values().map(|page| surplus(page, &zeros)).sum();
        self.held_blocks = 0;
        for (group, guard) in &mut self.guards {
            *guard = Guard { prepared: Arc::clone(durable.get(group).unwrap_or(&zeros)), older: None };
            self.held_blocks += surplus(&guard.prepared, present.bitmap.get(group).unwrap_or(&zeros));
        }
        self.bitmap.recovery.has_replaced = true;
        (self.bitmap.recovery.has_given_up, self.references.recovery.has_given_up) = (false, false);
        Ok(())
    }
}
