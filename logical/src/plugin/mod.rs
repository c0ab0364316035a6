//! Everything that a tiering policy needs, and all that it can reach.
//!
//! A [`Policy`] says where new data goes, watches requests, and makes [`Proposal`]s. The mover
//! checks each against space, pins and redundancy before it acts, so no policy can lose data.

mod policy;
mod proposal;
mod registry;
mod tier;
mod view;

pub use loris_interface::{BLOCK_BYTES, DeviceStats, FileId, FileNumber, VolumeId};
pub use policy::{Destination, Event, Policy};
pub use proposal::{Action, Proposal, Proposals, Refusal};
pub use registry::{Context, Registry, SpecError};
pub use tier::{TIERS_MAX, Tier, TierSet};
pub use view::{Access, AccessKind, FileView, PoolView, TierView, Write};
