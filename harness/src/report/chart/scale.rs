//! From values to pixels.

pub(super) struct Scale {
    low: f64,
    high: f64,
    logarithmic: bool,
    from_px: f64,
    to_px: f64,
}

impl Scale {
    /// From zero to `high`.
    pub(super) fn linear(high: f64, from_px: f64, to_px: f64) -> Self {
        let high = if high.is_finite() && high > 0.0 { high } else { 1.0 };
        Self { low: 0.0, high, logarithmic: false, from_px, to_px }
    }

    /// Around all the positive `values`, with a little room.
    pub(super) fn logarithmic(values: impl Iterator<Item = f64>, from_px: f64, to_px: f64) -> Self {
        let (low, high) = (values.filter(|value| value.is_normal() && *value > 0.0))
            .fold(None, |range, value| {
                Some(range.map_or((value, value), |(low, high)| (value.min(low), value.max(high))))
            })
            .unwrap_or((1.0, 10.0));
        Self { low: low / 1.2, high: high * 1.2, logarithmic: true, from_px, to_px }
    }

    /// Values outside the scale go to its nearer end.
    pub(super) fn at(&self, value: f64) -> f64 {
        let share = match self.logarithmic {
            true => (value / self.low).ln() / (self.high / self.low).ln(),
            false => value / self.high,
        };
        self.from_px + (self.to_px - self.from_px) * if share.is_nan() { 0.0 } else { share.clamp(0.0, 1.0) }
    }

    /// Round values at least `gap_px` apart.
    pub(super) fn ticks(&self, gap_px: f64) -> Vec<f64> {
        let roomy = |ticks: &Vec<f64>| {
            ticks.windows(2).all(|pair| (self.at(pair[1]) - self.at(pair[0])).abs() >= gap_px)
        };
        let within = |value: &f64| (self.low..=self.high).contains(value);
        if self.logarithmic {
            let ticks = |(factors, stride): (&[f64], usize)| -> Vec<f64> {
                let decades = (-6..18).step_by(stride).map(|power| 10f64.powi(power));
                decades
                    .flat_map(|decade| factors.iter().map(move |factor| factor * decade))
                    .filter(within)
                    .collect()
            };
            let choices: [(&[f64], usize); 5] =
                [(&[1.0, 2.0, 5.0], 1), (&[1.0, 3.0], 1), (&[1.0], 1), (&[1.0], 2), (&[1.0], 3)];
            return choices.into_iter().map(ticks).find(roomy).unwrap_or_default();
        }
        let decade = 10f64.powf(self.high.log10().floor());
        let ticks =
            |step: f64| (0..=50).map(|index| f64::from(index) * step * decade).filter(within).collect();
        [0.2, 0.5, 1.0, 2.0, 5.0].into_iter().map(ticks).find(roomy).unwrap_or_default()
    }
}

/// Moves labels, given top first, apart by `gap` and no further than that takes, between `top` and
/// `bottom`. A crowd of labels is centred on where its members want to be.
pub(super) fn spaced(wanted: &[f64], gap: f64, top: f64, bottom: f64) -> Vec<f64> {
    // Each crowd has the sum of where its members would put its first, and their number.
    let mut crowds: Vec<(f64, f64)> = Vec::new();
    let start = |(sum, size): (f64, f64)| (sum / size).min(bottom - (size - 1.0) * gap).max(top);
    for &place in wanted {
        let mut crowd = (place, 1.0);
        while let Some(above) = crowds.pop_if(|above| start(*above) + above.1 * gap > start(crowd)) {
            crowd = (above.0 + crowd.0 - crowd.1 * above.1 * gap, above.1 + crowd.1);
        }
        crowds.push(crowd);
    }
    let members =
        |crowd: (f64, f64)| (0..crowd.1 as u32).map(move |index| start(crowd) + f64::from(index) * gap);
    crowds.into_iter().flat_map(members).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crowded_labels_spread_around_their_place_and_stay_inside() {
        assert_eq!(
            spaced(&[0.0, 1.0, 50.0, 50.0, 50.0, 100.0], 10.0, 0.0, 100.0),
            [0.0, 10.0, 40.0, 50.0, 60.0, 100.0]
        );
    }

    #[test]
    fn ticks_are_round() {
        assert_eq!(Scale::linear(870.0, 0.0, 200.0).ticks(40.0), [0.0, 200.0, 400.0, 600.0, 800.0]);
        assert_eq!(
            Scale::logarithmic([90.0, 20_000.0].into_iter(), 0.0, 200.0).ticks(50.0),
            [100.0, 1000.0, 10_000.0]
        );
    }
}
