//! Draws everything that is not a client's operation.

use std::time::Duration;

use loris_logical::{DeviceState, Redundancy, Rule, Setting};
use rand::Rng;

use super::{Generator, Mix};
use crate::model::Body;
use crate::{Command, Fault, Setup, Simulation};

pub(super) const MEMBERS_MAX: usize = 7;

impl Generator {
    pub(super) fn interruption(&mut self) -> Option<Command> {
        Some(match self.random.random_range(0..20) {
            16.. => Command::Pause,
            0..5 => Command::Wait(Duration::from_millis(self.pick(&[250, 1000, 2500]))),
            5..8 => Command::Wait(Duration::from_secs(self.pick(&[5, 6, 90]))),
            8..12 => Command::DropCache,
            12 => Command::Compare,
            13 => Command::Remount,
            _ => Command::Crash,
        })
    }

    pub(super) fn administration(&mut self, simulation: &Simulation) -> Option<Command> {
        let tree = simulation.history.current();
        let path = self.path(tree, |_, node| matches!(node.body, Body::File(_) | Body::Directory(_)))?;
        let tier = self.pick(&simulation.stack.pool().tiers());
        match (self.profile.mix, self.random.random_range(0..16)) {
            (Mix::Volumes, 0..8) => self.setting(simulation, path),
            (Mix::Redundancy, 0..8) => {
                let setting = Setting::Redundancy(self.redundancy());
                Some(Command::Set { path, setting })
            }
            (Mix::Redundancy | Mix::Devices, 8) => Some(Command::Sweep),
            (Mix::Devices, 0..8) => self.device_change(simulation, tier),
            (Mix::Faults, 0..9) if !simulation.faulty => self.fault(simulation),
            (Mix::Faults, 9..11) => self.device_change(simulation, tier),
            (Mix::Failures, 0..9) => self.failure(simulation),
            // Moves by hand would do the work that these runs want from the policy.
            (Mix::Pressure, 0..10) => None,
            (_, 13) => Some(Command::Pin { path, tier }),
            (_, 14) => Some(Command::Unpin(if self.random.random() { path } else { String::new() })),
            (_, 15) => Some(Command::Scrub),
            _ => Some(Command::Move { path, tier }),
        }
    }

    pub(super) fn setting(&mut self, simulation: &Simulation, path: String) -> Option<Command> {
        let names: Vec<_> =
            simulation.setup.options.registry.policies().map(|policy| policy.name.to_string()).collect();
        let policy = self.pick(&names);
        simulation.setup.options.registry.check(&policy).ok()?;
        Some(match self.random.random_range(0..6) {
            0 | 1 => Command::Quota { path, bytes: self.pick(&[None, Some(300 << 10), Some(1 << 20)]) },
            2 => {
                let mut rule = Rule::default();
                (rule.policy, rule.names) = (policy, vec!["*.log".to_owned()]);
                rule.size_min = self.pick(&[None, Some(10_000)]);
                Command::Rules(vec![rule; self.random.random_range(0..=1)])
            }
            3 => Command::Set {
                path: Some(path).filter(|path| !path.is_empty())?,
                setting: Setting::Policy(None),
            },
            _ => Command::Set { path, setting: Setting::Policy(Some(policy)) },
        })
    }

    pub(super) fn redundancy(&mut self) -> Option<Redundancy> {
        let stripe_bytes = self.pick(&[4 << 10, 16 << 10, 256 << 10]);
        self.pick(&[
            None,
            Some(Redundancy::Single),
            Some(Redundancy::Stripe { stripe_bytes }),
            Some(Redundancy::Mirror { copies: 2 }),
            Some(Redundancy::Mirror { copies: 3 }),
            Some(Redundancy::Parity { parity: 1, stripe_bytes }),
            Some(Redundancy::Parity { parity: 2, stripe_bytes }),
        ])
    }

    fn size(&mut self) -> u64 {
        match self.profile.mix {
            Mix::Everything => Setup::SMALL_BYTES * self.pick(&[1, 1, 2, 3, 8, 32]),
            _ => Setup::SMALL_BYTES * self.random.random_range(1..=3),
        }
    }

    pub(super) fn device_change(&mut self, simulation: &Simulation, tier: String) -> Option<Command> {
        let members = simulation.stack.pool().status().devices;
        let member = self.pick(&members);
        match self.random.random_range(0..3) {
            0 => (member.state == DeviceState::Online).then_some(Command::RemoveDevice(member.name)),
            _ if members.len() >= MEMBERS_MAX => Some(Command::Sweep),
            1 => Some(Command::AddDevice { tier, size_bytes: self.size(), rebalance: self.random.random() }),
            _ => (member.state == DeviceState::Online)
                .then(|| Command::ReplaceDevice { old: member.name, size_bytes: self.size() }),
        }
    }

    fn fault(&mut self, simulation: &Simulation) -> Option<Command> {
        let device = self.pick(&simulation.stack.pool().status().devices).name;
        let one_in = self.pick(&[1, 3, 10, 30]);
        let fault = self.pick(&[
            Fault::FailReads { one_in },
            Fault::FlipReads { one_in },
            Fault::FailWrites { one_in },
            Fault::FailFlushes { one_in },
            Fault::Dead,
        ]);
        // No sweep comes first: the last fault may not have been made good, or a device be draining.
        Some(Command::Inject { device, fault })
    }

    /// One device is out at a time, and the pool is whole again before the next.
    pub(super) fn failure(&mut self, simulation: &Simulation) -> Option<Command> {
        let members = simulation.stack.pool().status().devices;
        let mut out = simulation.unplugged.iter().chain(&simulation.dead);
        if let Some(old) = out.find(|name| members.iter().any(|member| member.name == **name)).cloned() {
            return match self.random.random_range(0..4) {
                1 if !simulation.reused.contains_key(&old) => {
                    self.plan([Command::Reuse(old), Command::Remount])
                }
                0 => {
                    let replace = Command::ReplaceDevice { old, size_bytes: self.size() };
                    self.plan([replace, Command::Sweep, Command::Replug])
                }
                _ => Some(Command::Replug),
            };
        }
        let victim = self.pick(&members).name;
        let failure =
            if self.random.random() { Command::Kill(victim) } else { Command::Unplug(vec![victim]) };
        self.plan([Command::Sweep, failure])
    }
}
