//! What users can set on a volume, a directory or a file.

use std::fmt;
use std::str::FromStr;

use loris_interface::BLOCK_BYTES;
use serde::{Deserialize, Serialize};

use crate::plugin::Tier;

const STRIPE_BYTES_DEFAULT: u32 = 128 << 10;
const STRIPE_BYTES_MAX: u32 = 4 << 20;
const MIRROR_COPIES_MAX: u8 = 8;

/// How a file's data is spread over devices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant documents its fields")]
pub enum Redundancy {
    /// One copy.
    #[default]
    Single,
    /// One copy, dealt to the devices of a tier `stripe_bytes` at a time.
    Stripe { stripe_bytes: u32 },
    /// `copies` copies, each on another device.
    Mirror { copies: u8 },
    /// A stripe that survives the loss of `parity` devices, one or two.
    Parity { parity: u8, stripe_bytes: u32 },
}

impl Redundancy {
    /// How many devices can be lost without losing data.
    pub fn tolerance(self) -> u8 {
        match self {
            Self::Single | Self::Stripe { .. } => 0,
            Self::Mirror { copies } => copies.saturating_sub(1),
            Self::Parity { parity, .. } => parity,
        }
    }

    /// What is wrong with the numbers, if anything.
    pub(crate) fn fault(self) -> Option<&'static str> {
        match self {
            Self::Mirror { copies } if !(2..=MIRROR_COPIES_MAX).contains(&copies) => {
                Some("a mirror has 2 to 8 copies")
            }
            Self::Parity { parity, .. } if !(1..=2).contains(&parity) => Some("parity is 1 or 2"),
            Self::Stripe { stripe_bytes } | Self::Parity { stripe_bytes, .. }
                if !stripe_bytes.is_power_of_two()
                    || !(BLOCK_BYTES as u32..=STRIPE_BYTES_MAX).contains(&stripe_bytes) =>
            {
                Some("the stripe size is a power of two from 4K to 4M")
            }
            _ => None,
        }
    }
}

/// A redundancy that could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a redundancy: {fault}")]
pub struct RedundancyError {
    text: String,
    fault: &'static str,
}

impl FromStr for Redundancy {
    type Err = RedundancyError;

    /// Reads `single`, `stripe[:size=S]`, `mirror[:N]` or `parity[:N][,size=S]`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let refuse = |fault| RedundancyError { text: text.to_owned(), fault };
        let usage = || refuse("write single, stripe[:size=S], mirror[:N] or parity[:N][,size=S]");
        let mut words = text.split([':', ',']);
        let level = words.next().unwrap_or_default();
        let (mut count, mut size) = (None, None);
        for word in words {
            match word.strip_prefix("size=") {
                Some(value) if size.is_none() => {
                    let bytes = loris_interface::parse_size(value).map_err(|_| usage())?;
                    size = Some(u32::try_from(bytes).unwrap_or(u32::MAX));
                }
                None if count.is_none() => count = Some(word.parse::<u8>().map_err(|_| usage())?),
                _ => return Err(usage()),
            }
        }
        let stripe_bytes = size.unwrap_or(STRIPE_BYTES_DEFAULT);
        let redundancy = match (level, count, size) {
            ("single", None, None) => Self::Single,
            ("stripe", None, _) => Self::Stripe { stripe_bytes },
            ("mirror", _, None) => Self::Mirror { copies: count.unwrap_or(2) },
            ("parity", _, _) => Self::Parity { parity: count.unwrap_or(1), stripe_bytes },
            _ => return Err(usage()),
        };
        redundancy.fault().map_or(Ok(redundancy), |fault| Err(refuse(fault)))
    }
}

impl fmt::Display for Redundancy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = |separator, bytes: u32| match bytes {
            STRIPE_BYTES_DEFAULT => String::new(),
            _ => format!("{separator}size={}K", bytes >> 10),
        };
        match *self {
            Self::Single => write!(formatter, "single"),
            Self::Stripe { stripe_bytes } => write!(formatter, "stripe{}", size(':', stripe_bytes)),
            Self::Mirror { copies } => write!(formatter, "mirror:{copies}"),
            Self::Parity { parity, stripe_bytes } => {
                write!(formatter, "parity:{parity}{}", size(',', stripe_bytes))
            }
        }
    }
}

/// One change to the settings of a file or directory. Everything below a directory inherits it,
/// unless it has its own; the top directory of the first volume stands for the pool.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Setting {
    /// A policy specification, or `None` to inherit again.
    Policy(Option<String>),
    /// A redundancy, or `None` to inherit again.
    Redundancy(Option<Redundancy>),
    /// Keep the data on this tier, whatever the policy says.
    Pin(Tier),
    /// Leave the data to its policy, even below a pinned directory.
    Unpin,
    /// Follow the directory above in the matter of pins.
    InheritPin,
}

/// Gives data files a policy by their name and size. The first rule that matches wins, over any
/// inherited policy but not over one set on the file itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rule {
    /// The policy specification.
    pub policy: String,
    /// Patterns with `*` and `?`, of which the name must match one, in any letter case. None
    /// matches every name.
    pub names: Vec<String>,
    /// The file is at least this long.
    pub size_min: Option<u64>,
    /// The file is at most this long.
    pub size_max: Option<u64>,
}
