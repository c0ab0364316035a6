//! One run of a matrix.

use std::path::Path;
use std::sync::Arc;

use loris_interface::{Device, SystemClock, format_size};
use loris_logical::plugin::Registry;

use super::window::Window;
use super::{Matrix, RealDevices};
use crate::run::{self, DirectoryTarget, Driver, PoolTarget, RealTime, Rig, SsdFit, Tiers};
use crate::workload::{Plan, Workload};
use crate::{Error, Result, Run, oracle};

/// What a workload is run on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Subject<'a> {
    HddOnly,
    SsdOnly,
    Hybrid { policy: &'a str, ssd_bytes: u64 },
    Directory(&'a Path),
}

impl<'a> Subject<'a> {
    pub(super) fn new(policy: &'a str, ssd_bytes: u64) -> Self {
        match policy {
            "hdd-only" => Self::HddOnly,
            "ssd-only" => Self::SsdOnly,
            _ => Self::Hybrid { policy, ssd_bytes },
        }
    }

    pub(super) fn label(self) -> String {
        match self {
            Self::HddOnly => "hdd-only".into(),
            Self::SsdOnly => "ssd-only".into(),
            Self::Hybrid { policy, .. } => policy.into(),
            Self::Directory(path) => path.display().to_string(),
        }
    }
}

/// A workload at one seed.
pub(super) struct Work<'a> {
    pub(super) workload: &'a dyn Workload,
    pub(super) seed: u64,
    pub(super) plan: Plan,
}

pub(super) struct Case<'a> {
    pub(super) matrix: &'a Matrix,
    pub(super) registry: &'a Registry,
    pub(super) work: &'a Work<'a>,
    pub(super) subject: Subject<'a>,
    pub(super) advanced: &'a (dyn Fn(u64) + Sync),
}

impl Case<'_> {
    pub(super) fn run(&self) -> Result<Run> {
        let (workload, policy) = (self.work.workload.name().to_owned(), self.subject.label());
        match self.figures() {
            Ok(run) => {
                let working_set_bytes = self.work.plan.working_set_bytes;
                Ok(Run { workload, policy, seed: self.work.seed, working_set_bytes, ..run })
            }
            Err(cause) => Err(Error::Run { workload, policy, cause: Box::new(cause) }),
        }
    }

    fn figures(&self) -> Result<Run> {
        let Work { workload, seed, ref plan } = *self.work;
        let mut rig = Rig {
            registry: self.registry.clone(),
            policy: "",
            tiers: Tiers::HddOnly,
            redundancy: self.matrix.redundancy,
            plan,
            cache_bytes: self.matrix.cache_bytes,
            seed,
            follower: None,
        };
        match self.subject {
            Subject::Directory(path) => {
                let target = DirectoryTarget::new(path, &plan.sets)?;
                return RealTime::with(&target, None, &SystemClock::default(), |driver| self.drive(driver));
            }
            Subject::HddOnly => {}
            Subject::SsdOnly => rig.tiers = Tiers::SsdOnly,
            Subject::Hybrid { policy, ssd_bytes } => {
                (rig.policy, rig.tiers) = (policy, Tiers::Both(SsdFit::with_room(ssd_bytes)?));
                if policy == oracle::NAME {
                    let work = (workload, plan, seed);
                    rig.follower =
                        Some(oracle::prepare(&mut rig.registry, work, &self.matrix.hardware, ssd_bytes)?);
                }
            }
        }
        if let Some(devices) = &self.matrix.real_devices {
            return self.on_real_devices(&rig, devices);
        }
        let mut driver = rig.in_virtual_time(&self.matrix.hardware, rig.ample_bytes())?;
        let run = self.drive(&mut driver)?;
        vouch_for(driver.pool()).map(|()| run)
    }

    fn drive(&self, driver: &mut dyn Driver) -> Result<Run> {
        let Work { workload, seed, ref plan } = *self.work;
        run::set_up(driver, workload, seed)?;
        (self.advanced)(plan.files);
        run::measure(driver, workload.requests(seed)?, plan, self.advanced)
    }

    fn on_real_devices(&self, rig: &Rig<'_>, devices: &RealDevices) -> Result<Run> {
        let mut ssd = devices.ssd.clone();
        let needed_bytes = match rig.tiers {
            Tiers::Both(fit) => fit.device_bytes,
            Tiers::SsdOnly => {
                SsdFit::with_room(rig.plan.working_set_bytes + rig.plan.idle_bytes)?.device_bytes
            }
            Tiers::HddOnly => 0,
        };
        if needed_bytes > ssd.size_bytes() {
            let (name, has, needs) = (ssd.name(), format_size(ssd.size_bytes()), format_size(needed_bytes));
            return Err(Error::Invalid(format!(
                "{name:?} has {has} and the run needs {needs}: use a smaller scale"
            )));
        }
        if let Tiers::Both(_) = rig.tiers {
            ssd = Arc::new(Window { device: ssd, size_bytes: needed_bytes });
        }
        let clock = Arc::new(SystemClock::default());
        let outcome = rig.format(ssd.clone(), devices.hdds.clone(), clock.clone()).and_then(|target| {
            let run = RealTime::with(&target, Some(target.stack()), &clock, |driver| self.drive(driver))?;
            vouch_for(&target).map(|()| run)
        });
        // So that the devices are as blank as they were found, and the next comparison takes them.
        let wiped = devices.hdds.iter().chain([&ssd]).try_for_each(|device| wipe(&**device));
        outcome.and_then(|run| wiped.map(|()| run))
    }
}

fn wipe(device: &dyn Device) -> Result<()> {
    loris_physical::wipe(device).map_err(Error::other)
}

/// Refuses a run whose figures are not those of the policy that it was meant to show.
fn vouch_for(target: &PoolTarget) -> Result<()> {
    let status = target.stack().pool().status();
    if let Some(why) = status.policies.iter().find_map(|policy| policy.set_aside.as_ref()) {
        return Err(Error::other(format!("the policy was set aside: {why}")));
    }
    status.read_only.map_or(Ok(()), |why| Err(Error::other(format!("the pool turned read-only: {why}"))))
}
