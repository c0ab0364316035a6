//! Everything that a tiering policy needs, and all that it can reach.
//!
//! A [`Policy`] says where new data goes, watches requests, and makes [`Proposal`]s. The mover
//! checks each against space, pins and redundancy before it acts, so no policy can lose data.
//! A [`Collector`] ranks files or chunks for a policy. Each is described as a [`Plugin`], with its
//! [`Parameter`]s, and added to the [`Registry`].

mod collector;
mod parameter;
mod policy;
mod proposal;
mod registry;
mod spec;
mod tier;
mod view;

pub use collector::{Collector, Touch, Unit};
pub use loris_interface::{BLOCK_BYTES, DeviceStats, FileId, FileNumber, VolumeId};
pub use parameter::{Parameter, ParameterInfo, ParameterKind};
pub use policy::{Destination, Event, Policy};
pub use proposal::{Action, Proposal, Proposals, Refusal};
pub use registry::{Context, Plugin, PluginInfo, Registry, Setup};
pub use spec::SpecError;
pub use tier::{TIERS_MAX, Tier, TierSet};
pub use view::{Access, AccessKind, FileView, PoolView, TierView, Write};
