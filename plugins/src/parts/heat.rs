//! Counters that all halve in constant time.

/// A counter together with the epoch that it was written in, packed so that later epochs weigh
/// double: a float with a wide exponent. Heats compare as their values would if every counter were
/// halved at each new epoch, so an ordered index of them never needs rebuilding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Heat(pub(crate) u64);

/// The low bits of an `f64` that are dropped. That leaves 32 for the fraction: counts stay exact.
const DROPPED_BITS: u32 = 20;

impl Heat {
    pub(crate) fn new(value: f64, epoch: u32) -> Self {
        if value > 0.0 { Self((value.to_bits() >> DROPPED_BITS) + (u64::from(epoch) << 32)) } else { Self(0) }
    }

    /// Its value in `epoch`, which is no earlier than the one that it was written in.
    pub(crate) fn value(self, epoch: u32) -> f64 {
        f64::from_bits(self.0.saturating_sub(u64::from(epoch) << 32) << DROPPED_BITS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_epoch_halves_the_value_and_keeps_the_order() {
        let old = Heat::new(100.0, 7);
        assert_eq!([old.value(7), old.value(9), old.value(5000)], [100.0, 25.0, 0.0]);
        assert!(Heat::new(24.0, 9) < old && old < Heat::new(26.0, 9));
        assert_eq!(Heat::new(f64::from(u32::MAX), 3).value(3), f64::from(u32::MAX));
    }
}
