//! Hours of the day in which the mover rests.

use std::str::FromStr;

use anyhow::{Context, ensure};
use loris_interface::Timestamp;

const MINUTES_PER_DAY: u32 = 24 * 60;

/// A stretch of each day, in minutes after local midnight. It may span midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct QuietHours {
    start: u32,
    end: u32,
}

impl QuietHours {
    pub(crate) fn contains(self, minute: u32) -> bool {
        if self.start < self.end {
            (self.start..self.end).contains(&minute)
        } else {
            !(self.end..self.start).contains(&minute)
        }
    }
}

impl FromStr for QuietHours {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let minute = |time: &str| {
            let (hours, minutes) = time.split_once(':').unwrap_or((time, "0"));
            let (hours, minutes) = (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok()?);
            Some(u32::from(hours) * 60 + u32::from(minutes))
                .filter(|&sum| minutes < 60 && sum <= MINUTES_PER_DAY)
        };
        let times = text.split_once('-').and_then(|(start, end)| Some((minute(start)?, minute(end)?)));
        let (start, end) = times.context("write two times of day, such as 22:00-06:30")?;
        ensure!(start != end, "it ends when it starts; for the whole day, write 00:00-24:00");
        Ok(Self { start, end })
    }
}

/// The minutes since midnight at `time`, in the system's time zone.
#[allow(unsafe_code, reason = "only the C library knows the time zone")]
pub(crate) fn local_minute(time: Timestamp) -> u32 {
    let seconds = time.seconds as libc::time_t;
    // SAFETY: `tm` is plain data for which zeros are valid, and both pointers outlive the call. It
    // reads the environment, which nothing in this process changes.
    let local = unsafe {
        let mut local: libc::tm = std::mem::zeroed();
        libc::localtime_r(&seconds, &mut local);
        local
    };
    (local.tm_hour * 60 + local.tm_min).unsigned_abs()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_may_span_midnight() {
        let quiet_minutes = |text: &str| {
            let hours: QuietHours = text.parse().unwrap();
            (0..MINUTES_PER_DAY).filter(|&minute| hours.contains(minute)).collect::<Vec<_>>()
        };
        assert_eq!(quiet_minutes("23:58-00:02"), [0, 1, 1438, 1439]);
        assert_eq!(quiet_minutes("9-9:02"), [540, 541]);
        assert_eq!(quiet_minutes("00:00-24:00").len(), 1440);
        for text in ["", "22:00", "25:00-01:00", "1:60-2", "3-3", "a-b"] {
            assert!(text.parse::<QuietHours>().is_err(), "{text}");
        }
    }
}
