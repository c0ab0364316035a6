//! Noticing a walk over a tree, as by a backup or a search.
//!
//! Files of one directory were mostly made together, so their numbers are near each other. A walk
//! shows as a long chain of such neighbours, none of which was in use.

const WALKS: usize = 4;
/// The farthest that a walk steps in file numbers, and the part of all known units that it may be.
const STEP_MAX: u64 = 96;
const STEP_PARTS: usize = 32;
/// A chain counts as a walk from this length, and ends when this many files go by without a link.
const LINKS_MIN: u32 = 8;
const GAP_MAX: u64 = 8;

#[derive(Clone, Copy, Debug, Default)]
struct Chain {
    file: u64,
    links: u32,
    linked_at: u64,
}

#[derive(Debug, Default)]
pub(super) struct Walks {
    chains: [Chain; WALKS],
    files: u64,
}

impl Walks {
    /// Takes in the read of a file that was not in use, and says whether it is a step of a walk.
    pub(super) fn step(&mut self, file: u64, units: usize) -> bool {
        self.files += 1;
        for chain in self.chains.iter_mut().filter(|chain| chain.linked_at + GAP_MAX < self.files) {
            chain.links = 0;
        }
        let step_max = ((units / STEP_PARTS) as u64).clamp(2, STEP_MAX);
        let is_near = |chain: &Chain| chain.links > 0 && chain.file.abs_diff(file) <= step_max;
        // The longest chain that it continues, or else the one that is least likely to go on.
        let rank = |chain: &&mut Chain| {
            if is_near(chain) { (0, !chain.links, 0) } else { (1, chain.links, chain.linked_at) }
        };
        let Some(chain) = self.chains.iter_mut().min_by_key(rank) else { return false };
        let links = if is_near(chain) { chain.links.saturating_add(1) } else { 1 };
        *chain = Chain { file, links, linked_at: self.files };
        links >= LINKS_MIN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_in_hash_order_is_told_from_the_random_reads_between_its_steps() {
        let (mut walks, mut random) = (Walks::default(), fastrand::Rng::with_seed(1));
        let mut files: Vec<u64> = (0..8000).collect();
        files.chunks_mut(100).for_each(|directory| random.shuffle(directory));
        let (mut steps, mut others) = (0, 0);
        for file in files {
            steps += u32::from(walks.step(file, 8000));
            others += u32::from(walks.step(random.u64(..8000), 8000));
        }
        assert!(steps > 7200 && others < 400, "{steps} steps and {others} others");
    }
}
