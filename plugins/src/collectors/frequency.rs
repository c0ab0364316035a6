//! Least frequently used: every request counts for one, whatever its size.

use loris_logical::plugin::{Collector, Plugin};

use super::counted::{AGING, Counted, Rule};

pub(super) fn plugin() -> Plugin<dyn Collector> {
    Plugin::collector("frequency", "counts requests, all alike", |setup| {
        let rule = Rule::Add { weight: |_| 1, aging: setup.get(&AGING)? };
        Ok(Counted::new(rule, setup.context().statistics_bytes_max))
    })
    .with(&AGING)
}

#[cfg(test)]
mod tests {
    use super::super::cache::run;
    use super::*;

    #[test]
    fn the_least_used_unit_goes_however_recent() {
        let mut collector = Counted::new(Rule::Add { weight: |_| 1, aging: 32 }, 1 << 20);
        assert_eq!(run(&mut collector, 2, &[1, 1, 1, 2, 3, 4]), [2]);
    }
}
