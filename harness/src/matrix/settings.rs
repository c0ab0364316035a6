//! The hardware and the SSD sizes of a comparison.

use std::str::FromStr;
use std::sync::Arc;

use loris_interface::{Device, DeviceKind, parse_size};

use crate::{Error, Profile, Result};

const SHARE_MAX: f64 = 10.0;
const SSD_BYTES_MAX: u64 = 1 << 46;
const HDDS_MAX: usize = 16;

/// Modelled drives. By default, one each of the two in the Loris tiering paper.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hardware {
    /// The SSD.
    pub ssd: Profile,
    /// Each of the HDDs.
    pub hdd: Profile,
    /// How many HDDs there are: 1 to 16.
    pub hdds: usize,
}

impl Default for Hardware {
    fn default() -> Self {
        Self { ssd: Profile::default_ssd(), hdd: Profile::default_hdd(), hdds: 1 }
    }
}

impl Hardware {
    /// One each of two profiles, as [`Profile::load`] finds them.
    pub fn of(ssd: &str, hdd: &str) -> Result<Self> {
        Ok(Self { ssd: Profile::load(ssd)?, hdd: Profile::load(hdd)?, hdds: 1 })
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.ssd.kind() == DeviceKind::Hdd {
            return Err(Error::Invalid(format!(
                "{:?} is the profile of an HDD, not of an SSD",
                self.ssd.name()
            )));
        }
        if !(1..=HDDS_MAX).contains(&self.hdds) {
            return Err(Error::Invalid(format!("there can be 1 to {HDDS_MAX} HDDs, not {}", self.hdds)));
        }
        Ok(())
    }
}

/// Devices to run on in real time. Each run formats them, so the caller must have made sure that
/// they hold nothing.
#[derive(Clone)]
#[non_exhaustive]
pub struct RealDevices {
    /// A run uses as much of its start as the SSD size calls for.
    pub ssd: Arc<dyn Device>,
    /// A run uses all of each.
    pub hdds: Vec<Arc<dyn Device>>,
}

impl RealDevices {
    /// An SSD and one or more HDDs.
    pub fn new(ssd: Arc<dyn Device>, hdds: Vec<Arc<dyn Device>>) -> Self {
        Self { ssd, hdds }
    }
}

/// How much room the SSD has.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum SsdSize {
    /// This share of the workload's working set: 0.25 is a quarter.
    Share(f64),
    /// This many bytes.
    Bytes(u64),
}

impl SsdSize {
    /// The share and the bytes that it comes to.
    pub(crate) fn of(self, working_set_bytes: u64) -> (f64, u64) {
        match self {
            Self::Share(share) => (share, (share * working_set_bytes as f64) as u64),
            Self::Bytes(bytes) => (bytes as f64 / working_set_bytes.max(1) as f64, bytes),
        }
    }

    pub(crate) fn check(self) -> Result<Self> {
        match self {
            Self::Share(share) if share > 0.0 && share <= SHARE_MAX => Ok(self),
            Self::Bytes(1_048_576..=SSD_BYTES_MAX) => Ok(self),
            _ => Err(Error::Invalid(
                "an SSD size is a share of the working set, above 0% and up to 1000%, or a size from 1M to 64T".into(),
            )),
        }
    }
}

impl FromStr for SsdSize {
    type Err = Error;

    /// Reads `25%` or `512M`.
    fn from_str(text: &str) -> Result<Self> {
        let size = match text.trim().strip_suffix('%') {
            Some(percent) => percent.trim().parse().ok().map(|percent: f64| Self::Share(percent / 100.0)),
            None => parse_size(text).ok().map(Self::Bytes),
        };
        size.ok_or_else(|| {
            Error::Invalid(format!("{text:?} is not an SSD size: write one such as 25% or 512M"))
        })?
        .check()
    }
}
