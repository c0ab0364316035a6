//! The collector of the Loris tiering paper: small requests weigh most.
//!
//! A request of N pages adds 2^(6 - floor(log2 N)) to the counter, and 1 from 64 pages up.

use loris_logical::plugin::{BLOCK_BYTES, Collector, Plugin, Touch};

use super::counted::{AGING, Counted, Rule};

pub(super) fn plugin() -> Plugin<dyn Collector> {
    Plugin::collector("inverse-bitmap", "counts requests, and small ones for more", |setup| {
        Ok(Counted::new(
            Rule::Add { weight, aging: setup.get(&AGING)? },
            setup.context().statistics_bytes_max,
        ))
    })
    .with(&AGING)
}

fn weight(touch: &Touch) -> u32 {
    64 >> touch.request_bytes.div_ceil(BLOCK_BYTES).clamp(1, 64).ilog2()
}

#[cfg(test)]
mod tests {
    use loris_logical::plugin::AccessKind;

    use super::super::cache::{touch, unit};
    use super::*;

    fn collector() -> Counted {
        Counted::new(Rule::Add { weight, aging: 32 }, 1 << 20)
    }

    #[test]
    fn the_weight_halves_as_the_request_doubles_and_stops_at_one() {
        let of = |pages: u64| weight(&Touch::new(unit(0), 0, pages * 4096, AccessKind::Read));
        assert_eq!([0, 1, 2, 3, 4, 63, 64, 65, 1 << 20].map(of), [64, 64, 32, 32, 16, 2, 1, 1, 1]);
    }

    #[test]
    fn recency_breaks_ties_at_both_ends() {
        let mut collector = collector();
        [1, 2, 3].into_iter().for_each(|index| touch(&mut collector, index, 4096));
        assert_eq!(collector.hottest().unwrap().0, unit(3));
        [3, 2, 1].into_iter().for_each(|index| collector.enter(unit(index), 4096));
        assert_eq!(collector.evict().unwrap().0, unit(1));
    }

    #[test]
    fn admission_needs_a_counter_above_the_last_evicted() {
        let mut collector = collector();
        touch(&mut collector, 1, 8192);
        collector.enter(unit(1), 4096);
        collector.evict();
        touch(&mut collector, 2, 8192);
        assert!(!collector.admits(unit(2)), "32 is not above 32");
        touch(&mut collector, 2, 1 << 20);
        assert!(collector.admits(unit(2)));
    }
}
