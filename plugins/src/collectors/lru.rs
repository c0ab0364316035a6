//! Least recently used.

use loris_logical::plugin::{Collector, Plugin};

use super::counted::{Counted, Rule};

pub(super) fn plugin() -> Plugin<dyn Collector> {
    Plugin::collector("lru", "ranks by the time of the last request", |setup| {
        Ok(Counted::new(Rule::Stamp, setup.context().statistics_bytes_max))
    })
}

#[cfg(test)]
mod tests {
    use super::super::cache::run;
    use super::*;

    #[test]
    fn the_longest_unused_unit_goes_however_popular() {
        let mut collector = Counted::new(Rule::Stamp, 1 << 20);
        assert_eq!(run(&mut collector, 3, &[1, 1, 1, 2, 3, 4, 2, 5]), [1, 3]);
    }
}
