//! What a comparison runs on: modelled drives, real devices or directories.

use std::path::{Path, PathBuf};

use anyhow::Result;
use loris_harness::{Hardware, RealDevices};

use crate::commands::format::device_parser;
use crate::devices::{Candidate, DeviceSpec, NewImages};

/// The choice of modelled drives.
#[derive(clap::Args)]
pub(crate) struct Models {
    /// The modelled SSD: a TOML file, or vertex3, nvme, x25e, agility or slow-flash
    #[arg(long, value_name = "PROFILE", default_value = "vertex3")]
    ssd_profile: String,
    /// The modelled HDD: a TOML file, or wd5000aaks, hdd, cheetah15k, wd7500aaks, sp2504c or st3320418as
    #[arg(long, value_name = "PROFILE", default_value = "wd5000aaks")]
    hdd_profile: String,
    /// How many modelled HDDs there are
    #[arg(long, value_name = "N", default_value_t = 1)]
    hdds: usize,
}

impl Models {
    pub(crate) fn hardware(&self) -> Result<Hardware> {
        let mut hardware = Hardware::of(&self.ssd_profile, &self.hdd_profile)?;
        hardware.hdds = self.hdds;
        Ok(hardware)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Devices")]
pub(super) struct Devices {
    #[command(flatten)]
    pub(super) models: Models,
    /// Run in real time on this blank SSD, or with DEV=SIZE on a temporary image file
    #[arg(long, value_name = "DEV", requires = "hdd", conflicts_with_all = ["ssd_profile", "hdd_profile", "hdds"])]
    #[arg(value_parser = device_parser())]
    pub(super) ssd: Option<DeviceSpec>,
    /// And on this blank HDD; repeats
    #[arg(long, value_name = "DEV", requires = "ssd")]
    #[arg(value_parser = device_parser())]
    hdd: Vec<DeviceSpec>,
    /// Erase whatever those devices hold
    #[arg(long, requires = "ssd")]
    force: bool,
    /// Run in real time in this directory, of any file system; repeats
    #[arg(long = "dir", value_name = "DIR")]
    pub(super) dirs: Vec<PathBuf>,
}

impl Devices {
    /// Whatever of these options may name a file.
    pub(super) fn paths(&self) -> impl Iterator<Item = &Path> {
        let profiles = [&self.models.ssd_profile, &self.models.hdd_profile].map(Path::new);
        profiles.into_iter().chain(self.ssd.iter().chain(&self.hdd).map(DeviceSpec::path))
    }

    /// The real devices, if any are named. None is touched unless all can be had.
    pub(super) fn take(&self, images: &mut NewImages) -> Result<Option<RealDevices>> {
        let mut candidates = Candidate::vet_all(self.ssd.iter().chain(&self.hdd), self.force)?;
        candidates.iter_mut().try_for_each(|candidate| candidate.create(images))?;
        let devices: Result<Vec<_>> =
            candidates.into_iter().map(|candidate| candidate.erase(images)).collect();
        Ok(devices?.split_first().map(|(ssd, hdds)| RealDevices::new(ssd.clone(), hdds.to_vec())))
    }
}
