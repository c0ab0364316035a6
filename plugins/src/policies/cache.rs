//! Caching: the HDD has everything and the SSD copies of what is hot, so eviction costs no I/O.

use loris_logical::plugin::{Plugin, Policy};

use super::architecture::{CHUNK, Design, Promotion, Writes, at_intervals};

pub(super) fn plugin() -> Plugin<dyn Policy> {
    Design::new(Writes::ThroughCached, Promotion::OnRead)
        .plugin("cache", "a read copies a hot file to the SSD; writes update both copies")
}

pub(super) fn interval() -> Plugin<dyn Policy> {
    at_intervals(Writes::ThroughCached, "cache-interval", "hot files are copied to the SSD at intervals")
}

pub(super) fn read_only() -> Plugin<dyn Policy> {
    Design::new(Writes::Around, Promotion::OnRead)
        .plugin("cache-read-only", "a cache that a write bypasses, dropping the cached copy")
        .with(&CHUNK.or("64K"))
}

pub(super) fn through_all() -> Plugin<dyn Policy> {
    Design::new(Writes::ThroughAll, Promotion::OnRead)
        .plugin("cache-through-all", "a cache that every write goes to, as well as to the HDD")
        .with(&CHUNK.or("64K"))
}
