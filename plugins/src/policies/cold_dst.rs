//! Cold dynamic storage tiering: new data starts on the SSD, and moves down once it is the coldest.

use loris_logical::plugin::{Plugin, Policy};

use super::architecture::{Design, Promotion, Writes};

const DYNAMIC: Design = Design::new(Writes::StartFast, Promotion::OnRead);

pub(super) fn plain() -> Plugin<dyn Policy> {
    Design { promotion: Promotion::Never, ..DYNAMIC }
        .plugin("cold-dst-plain", "new files on the SSD; cold ones move down and stay")
}

pub(super) fn plugin() -> Plugin<dyn Policy> {
    DYNAMIC.plugin("cold-dst", "new files on the SSD; cold ones move down, and a read moves a hot one back")
}

/// After evicting on demand, the cleaner frees as much again for the writes to come.
pub(super) fn cleaner() -> Plugin<dyn Policy> {
    Design { has_cleaner: true, ..DYNAMIC }
        .plugin("cold-dst-cleaner", "cold-dst that makes room ahead of need")
}
