//! Learning how soon a unit will be read, from how soon its like have been.
//!
//! For each class and age, the forecast divides the reads that came by the time that units spent
//! waiting there. It starts from a guess (more uses and less age are better) and leaves it as
//! evidence comes in. So under uniform access all classes come out alike and nothing is worth
//! moving; a scan shows that one read predicts nothing; and when the hot set moves, age wins.

use std::cell::OnceCell;

use super::record::{CLASSES, Class, GROUPS};

/// Ages are in requests, and each bucket is twice as wide as the last.
const AGES: usize = 26;
const FIRST_WIDTH: u64 = 8;
/// The guess counts for as much as this many reads.
const GUESS_READS: f64 = 6.0;
/// The guess at [`Forecast::loyalty`], which counts for one read.
const GUESS_LOYALTY: f64 = 4.0;

type ByAge = [f64; AGES];

fn bucket(age: u64) -> usize {
    ((age / FIRST_WIDTH + 1).ilog2() as usize).min(AGES - 1)
}

fn width(bucket: usize) -> f64 {
    (FIRST_WIDTH << bucket) as f64
}

/// The factor that `reads` call for where `expected` were forecast.
fn correction(reads: f64, expected: f64) -> f64 {
    (reads + GUESS_READS) / (expected + GUESS_READS)
}

#[derive(Clone, Debug, Default)]
struct Curve {
    reads: ByAge,
    waited: ByAge,
    /// Reads per request of waiting.
    rate: ByAge,
    /// The chance of a read within each bucket, for a unit that reaches it.
    chance: ByAge,
    /// The best mean rate from each age on, for a holder that may give up when it likes. Most classes
    /// are empty, so it is worked out on demand.
    promise: OnceCell<ByAge>,
    /// Reads of parts of a cell that had not been read, and how many an even spread would have given.
    strays: (f64, f64),
    /// The same for parts that had been.
    repeats: (f64, f64),
}

impl Curve {
    fn totals(&self) -> (f64, f64) {
        (
            self.reads.iter().sum(),
            self.rate.iter().zip(&self.waited).map(|(rate, waited)| rate * waited).sum(),
        )
    }

    fn scale(&mut self, factor: f64) {
        self.rate.iter_mut().for_each(|rate| *rate *= factor);
    }

    fn conclude(&mut self) {
        for age in 0..AGES {
            self.rate[age] *= correction(self.reads[age], self.rate[age] * self.waited[age]);
            self.chance[age] = -(-self.rate[age] * width(age)).exp_m1();
        }
        self.promise.take();
    }

    fn promise(&self) -> &ByAge {
        let best = |from| self.outlook(from).map(|(reads, time)| reads / time).fold(0.0, f64::max);
        self.promise.get_or_init(|| std::array::from_fn(best))
    }

    /// The expected reads and time of holding a unit from `from` to each later bucket or its first read.
    fn outlook(&self, from: usize) -> impl Iterator<Item = (f64, f64)> {
        (from..AGES).scan((0.0, 0.0), |(reads, time), age| {
            let read_now = (1.0 - *reads) * self.chance[age];
            *reads += read_now;
            *time += read_now / self.rate[age];
            Some((*reads, *time))
        })
    }
}

#[derive(Debug)]
pub(super) struct Forecast {
    curves: Vec<Curve>,
}

impl Default for Forecast {
    fn default() -> Self {
        let mut forecast = Self { curves: vec![Curve::default(); CLASSES] };
        forecast.update(0, 1.0);
        forecast
    }
}

impl Forecast {
    /// A unit of this class and age was read. `weight` is 1 if holding it saved all that it could.
    pub(super) fn count_read(&mut self, class: Class, age: u64, weight: f64) {
        self.curves[class.0].reads[bucket(age)] += weight;
    }

    pub(super) fn count_wait(&mut self, class: Class, age: u64, requests: f64) {
        self.curves[class.0].waited[bucket(age)] += requests;
    }

    /// A cell was read, of which the share `unread` had never been. `is_stray` if the read fell there.
    pub(super) fn count_place(&mut self, class: Class, unread: f64, is_stray: bool) {
        let Curve { strays, repeats, .. } = &mut self.curves[class.0];
        *strays = (strays.0 + f64::from(u8::from(is_stray)), strays.1 + unread);
        *repeats = (repeats.0 + f64::from(u8::from(!is_stray)), repeats.1 + 1.0 - unread);
    }

    /// How much likelier a part of a cell that was read is to be read next than under an even spread.
    pub(super) fn loyalty(&self, class: Class) -> f64 {
        let (repeats, even) = self.curves[class.0].repeats;
        (repeats + 1.0) / (even + 1.0 / GUESS_LOYALTY)
    }

    /// From 0 if reads of a cell keep to the parts that were read before, to 1 if they spread evenly.
    pub(super) fn spread(&self, class: Class) -> f64 {
        let (strays, even) = self.curves[class.0].strays;
        ((strays + GUESS_READS / 2.0) / (even + GUESS_READS)).min(1.0)
    }

    /// The reads per request that holding such a unit promises.
    pub(super) fn promise(&self, class: Class, age: u64) -> f64 {
        self.curves[class.0].promise()[bucket(age)]
    }

    /// The most that is to be made by holding a unit that was just used, if a read of it brings
    /// `gain` and each request until then costs `rent`.
    pub(super) fn profit(&self, class: Class, gain: f64, rent: f64) -> f64 {
        self.curves[class.0].outlook(0).map(|(reads, time)| reads * gain - time * rent).fold(0.0, f64::max)
    }

    /// Draws the conclusions for a table of `units`, then discounts the evidence to the share `kept`.
    pub(super) fn update(&mut self, units: usize, kept: f64) {
        let horizon = units.max(256) as f64;
        for (class, curve) in self.curves.iter_mut().enumerate() {
            curve.rate = std::array::from_fn(|age| Class(class).guess() / (horizon + width(age)));
        }
        let fit = |curves: &mut [Curve]| {
            let (reads, expected) =
                curves.iter().map(Curve::totals).fold((0.0, 0.0), |a, b| (a.0 + b.0, a.1 + b.1));
            curves.iter_mut().for_each(|curve| curve.scale(correction(reads, expected)));
        };
        // From coarse to fine, so that a class with little evidence borrows from its kin.
        fit(&mut self.curves);
        for group in self.curves.chunks_mut(CLASSES / GROUPS) {
            fit(group);
            for _ in 0..2 {
                group.chunks_mut(1).for_each(fit);
                for age in 0..AGES {
                    let reads = group.iter().map(|curve| curve.reads[age]).sum();
                    let expected = group.iter().map(|curve| curve.rate[age] * curve.waited[age]).sum();
                    group.iter_mut().for_each(|curve| curve.rate[age] *= correction(reads, expected));
                }
            }
            for curve in group {
                curve.conclude();
                curve.reads.iter_mut().chain(&mut curve.waited).for_each(|sum| *sum *= kept);
                curve.strays = (curve.strays.0 * kept, curve.strays.1 * kept);
                curve.repeats = (curve.repeats.0 * kept, curve.repeats.1 * kept);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_evidence_more_uses_and_less_age_are_better() {
        let forecast = Forecast::default();
        assert!(forecast.promise(Class(2), 100) > forecast.promise(Class(1), 100));
        assert!(forecast.promise(Class(1), 100) > forecast.promise(Class(1), 100_000));
    }

    #[test]
    fn evidence_overrules_the_guess() {
        let mut forecast = Forecast::default();
        for age in (0..AGES).map(|bucket| width(bucket) as u64) {
            for (class, reads) in [(Class(1), 2000.0), (Class(5), 1000.0)] {
                forecast.count_read(class, age - 1, reads);
                forecast.count_wait(class, age - 1, 1e7);
            }
        }
        forecast.update(1000, 1.0);
        for (class, rate) in [(Class(1), 2e-4), (Class(5), 1e-4)] {
            assert!((forecast.promise(class, 500) / rate - 1.0).abs() < 0.05);
        }
        assert!(
            forecast.profit(Class(1), 1.0, 1.5e-4) > 0.2 && forecast.profit(Class(5), 1.0, 1.5e-4) == 0.0
        );
    }
}
