//! Left alone, a pool comes to rest.

use std::time::Duration;

use loris_interface::{Device, Progress};
use loris_logical::Status;
use loris_stack::Background;

use crate::Simulation;
use crate::audit::check_writable;

/// Coarse, since it is an hour that may have to pass.
const TICK: Duration = Duration::from_secs(5);
const ROUNDS_PER_TICK: u32 = 256;
/// How long the devices must be left in peace, beyond the lag of the metadata.
const QUIET: Duration = Duration::from_secs(300);
const WAIT_MAX: Duration = Duration::from_secs(3600);

impl Simulation {
    /// Lets time pass until no device has had a request for long, and fails if that takes an hour.
    pub fn come_to_rest(&mut self) -> Result<(), String> {
        let clock = self.setup.options.clock.clone();
        let start = clock.now();
        let (mut requests, mut last_request) = (self.requests_by_device(), start);
        while clock.now() - last_request < QUIET + self.setup.options.metadata_lag_max {
            clock.sleep(TICK);
            let round = |_| Background::ALL.map(|work| self.stack.step(work)).contains(&Progress::Worked);
            let _ = (0..ROUNDS_PER_TICK).all(round);
            let before = std::mem::replace(&mut requests, self.requests_by_device());
            let busy: Vec<_> =
                requests.iter().filter(|now| !before.contains(now)).map(|(name, _)| name).collect();
            if !busy.is_empty() {
                last_request = clock.now();
                self.examine_cuts().map_err(|complaint| format!("left alone, {complaint}"))?;
                if last_request - start > WAIT_MAX {
                    let Status { moves, sweep, .. } = self.stack.pool().status();
                    return Err(format!(
                        "left alone for an hour, the pool still uses {busy:?}: {moves:?}, {sweep:?}"
                    ));
                }
            }
        }
        check_writable(&self.stack).map_err(|complaint| format!("left alone, {complaint}"))
    }

    fn requests_by_device(&self) -> Vec<(String, [u64; 3])> {
        let devices =
            self.rack.devices().into_iter().map(|device| (device.name().to_owned(), device.stats()));
        devices.map(|(name, stats)| (name, [stats.reads, stats.writes, stats.flushes])).collect()
    }
}
