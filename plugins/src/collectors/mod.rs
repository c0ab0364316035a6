//! The collectors. Each has a file with a `plugin()`, and a line in [`register`].

mod arc;
mod counted;
mod frequency;
mod inverse_bitmap;
mod lru;
mod s3_fifo;
mod tinylfu;

use loris_logical::plugin::Registry;

pub(crate) fn register(registry: &mut Registry) {
    registry
        .add_collector(inverse_bitmap::plugin())
        .add_collector(lru::plugin())
        .add_collector(frequency::plugin())
        .add_collector(s3_fifo::plugin())
        .add_collector(arc::plugin())
        .add_collector(tinylfu::plugin());
}

/// Drives a collector as a cache of one-block units.
#[cfg(test)]
mod cache {
    use loris_logical::plugin::{AccessKind, Collector, FileId, Touch, Unit};

    pub(super) fn unit(index: u64) -> Unit {
        Unit { file: FileId::default(), index }
    }

    pub(super) fn touch(collector: &mut dyn Collector, index: u64, request_bytes: u64) {
        collector.record(&Touch::new(unit(index), 4096, request_bytes, AccessKind::Read));
    }

    pub(super) fn residents(collector: &dyn Collector) -> Vec<u64> {
        (0..200).filter(|&index| collector.is_resident(unit(index))).collect()
    }

    /// Reads `indexes` through a cache of `size` units, and returns those evicted.
    pub(super) fn run(collector: &mut dyn Collector, size: usize, indexes: &[u64]) -> Vec<u64> {
        let mut evicted = Vec::new();
        for &index in indexes {
            touch(collector, index, 4096);
            let is_full = residents(collector).len() == size;
            if !collector.is_resident(unit(index)) && (!is_full || collector.admits(unit(index))) {
                if is_full {
                    evicted.push(collector.evict().unwrap().0.index);
                }
                collector.enter(unit(index), 4096);
            }
        }
        evicted
    }
}
