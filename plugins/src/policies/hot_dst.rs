//! Hot dynamic storage tiering: new data starts on the HDD, and moves up once it is hot.

use loris_logical::plugin::{Plugin, Policy};

use super::architecture::{Design, Promotion, Writes, at_intervals};

pub(super) fn plugin() -> Plugin<dyn Policy> {
    Design::new(Writes::StartSlow, Promotion::OnRead)
        .plugin("hot-dst", "new files on the HDD; a read moves a hot file up")
}

pub(super) fn interval() -> Plugin<dyn Policy> {
    at_intervals(
        Writes::StartSlow,
        "hot-dst-interval",
        "new files on the HDD; hot files move up at intervals",
    )
}
