//! The formats, by name.

use std::str::FromStr;

use crate::error::{FormatError, quoted};
use crate::mapping::{EXAMPLE, Mapping};

/// How to read a trace. Parses from a format's name or from a column [`Mapping`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Tell from the contents, and refuse if they leave a doubt.
    #[default]
    Detect,
    /// What `loris record` writes.
    Recorded,
    /// The whole blocks of a recording that was cut short.
    RecordedPartial,
    /// MSR Cambridge.
    Msr,
    /// Storage Performance Council, as in the UMass repository.
    Spc,
    /// The default output of `blkparse`.
    Blkparse,
    /// fio's `write_iolog`, versions 2 and 3.
    Fio,
    /// The traces of the ARC paper.
    Arc,
    /// CloudPhysics, as CSV.
    CloudPhysics,
    /// Tencent Cloud Block Storage.
    Tencent,
    /// DiskSim's and MQSim's text.
    DiskSim,
    /// Any other table.
    Columns(Mapping),
}

const NAMED: [Format; 11] = [
    Format::Detect,
    Format::Recorded,
    Format::RecordedPartial,
    Format::Msr,
    Format::Spc,
    Format::Blkparse,
    Format::Fio,
    Format::Arc,
    Format::CloudPhysics,
    Format::Tencent,
    Format::DiskSim,
];

impl Format {
    /// Its name on the command line.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Detect => "auto",
            Self::Recorded => "loris",
            Self::RecordedPartial => "loris-partial",
            Self::Msr => "msr",
            Self::Spc => "spc",
            Self::Blkparse => "blkparse",
            Self::Fio => "fio",
            Self::Arc => "arc",
            Self::CloudPhysics => "cloudphysics",
            Self::Tencent => "tencent",
            Self::DiskSim => "disksim",
            Self::Columns(_) => "columns",
        }
    }
}

impl FromStr for Format {
    type Err = FormatError;

    fn from_str(text: &str) -> Result<Self, FormatError> {
        if text.contains('=') {
            return text.parse().map(Self::Columns);
        }
        NAMED.into_iter().find(|format| format.name().eq_ignore_ascii_case(text.trim())).ok_or_else(|| {
            let names = NAMED.map(|format| format.name()).join(", ");
            FormatError(format!(
                "{} is not a trace format: give one of {names}, or map the columns, as in {EXAMPLE}",
                quoted(text)
            ))
        })
    }
}
