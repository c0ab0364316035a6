//! Which differences between two looks at a pool are worth telling.
//!
//! A concern is told as soon as it is seen. Its going is told once it has stayed away for a while,
//! and that grows each time it comes back, so one that flaps is soon just one concern that lasts.

use std::time::Duration;

use serde::Serialize;

use crate::control::Health;
use crate::daemon::concerns::{Concern, level};

const WAIT_MIN: Duration = Duration::from_secs(2);
const WAIT_GROWTH: u32 = 4;
/// Also how long a concern is remembered after its going has been told.
const WAIT_MAX: Duration = Duration::from_secs(15 * 60);

#[derive(Debug, Serialize)]
pub(super) struct Change {
    pub(super) health: Health,
    pub(super) previous_health: Health,
    /// All that there are now.
    pub(super) concerns: Vec<Concern>,
    pub(super) appeared: Vec<Concern>,
    pub(super) gone: Vec<Concern>,
}

struct Known {
    concern: Concern,
    /// People have last been told that it is there.
    is_told: bool,
    last_seen: Duration,
    /// How long it must stay away before its going is told.
    wait: Duration,
}

#[derive(Default)]
pub(super) struct Changes {
    known: Vec<Known>,
}

impl Changes {
    /// Takes the concerns that there are `now`.
    pub(super) fn compare(&mut self, present: Vec<Concern>, now: Duration) -> Option<Change> {
        let (previous_health, mut appeared, mut gone) = (level(self.told()), Vec::new(), Vec::new());
        for known in &mut self.known {
            let is_absent = !present.iter().any(|concern| concern.is_same_as(&known.concern));
            if known.is_told && is_absent && now.saturating_sub(known.last_seen) >= known.wait {
                (known.is_told, known.last_seen) = (false, now);
                gone.push(known.concern.clone());
            }
        }
        self.known.retain(|known| known.is_told || now.saturating_sub(known.last_seen) < WAIT_MAX);
        for concern in present {
            let place = self.known.iter().position(|known| known.concern.is_same_as(&concern));
            let before = place.map(|place| self.known.remove(place));
            let wait = match &before {
                Some(known) if known.is_told => known.wait,
                Some(known) => (known.wait * WAIT_GROWTH).min(WAIT_MAX),
                None => WAIT_MIN,
            };
            appeared.extend(before.is_none_or(|known| !known.is_told).then(|| concern.clone()));
            self.known.push(Known { concern, is_told: true, last_seen: now, wait });
        }
        let health = level(self.told());
        (health != previous_health || !appeared.is_empty() || !gone.is_empty()).then(|| Change {
            health,
            previous_health,
            concerns: self.told().cloned().collect(),
            appeared,
            gone,
        })
    }

    /// The next look is the last, so it tells of all that has gone.
    pub(super) fn stop_waiting(&mut self) {
        self.known.iter_mut().for_each(|known| known.wait = Duration::ZERO);
    }

    fn told(&self) -> impl Iterator<Item = &Concern> {
        self.known.iter().filter(|known| known.is_told).map(|known| &known.concern)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn errors(device: &str, count: u64) -> Concern {
        Concern::degraded("device_errors", format!("{count} errors")).about(device)
    }

    #[test]
    fn a_concern_is_told_when_it_comes_and_goes_and_not_when_its_number_changes() {
        let mut changes = Changes::default();
        let mut at =
            |second, present: &[Concern]| changes.compare(present.to_vec(), Duration::from_secs(second));
        assert!(at(0, &[]).is_none());
        let change = at(1, &[errors("a", 1)]).unwrap();
        assert_eq!((change.previous_health, change.health), (Health::Healthy, Health::Degraded));
        assert!(at(2, &[errors("a", 2)]).is_none());
        let change = at(3, &[errors("a", 3), errors("b", 1)]).unwrap();
        assert_eq!((change.appeared, change.concerns.len()), (vec![errors("b", 1)], 2));
        assert!(at(4, &[]).is_none());
        let change = at(5, &[]).unwrap();
        assert_eq!((change.health, change.gone.len()), (Health::Healthy, 2));
        assert!(at(6, &[]).is_none());
    }

    #[test]
    fn a_concern_that_flaps_all_day_is_told_a_few_times() {
        let mut changes = Changes::default();
        let present = |second| Vec::from_iter((second % 60 == 0).then(|| errors("a", 1)));
        let told: Vec<_> = (0..86_400)
            .filter_map(|second| changes.compare(present(second), Duration::from_secs(second)))
            .collect();
        assert_eq!(told.len(), 7);
        assert_eq!(told[6].health, Health::Degraded);
    }
}
