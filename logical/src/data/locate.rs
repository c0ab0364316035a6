//! Telling a user where a file's data is.

use loris_interface::{FileId, FileType, Result};

use super::{Data, Reader};
use crate::index::ranges::{ALL_BLOCKS, Holding, byte_count, bytes_of};
use crate::index::record::Copy;
use crate::layout::tolerance;
use crate::report::{CopyLocation, Location, RangeLocation};

const RANGES_LISTED_MAX: usize = 1000;

impl Data {
    /// The settings in force for a file, and where its data is. Reads only the index.
    pub(crate) fn locate(&self, file: FileId) -> Result<Location> {
        let file = self.volumes.file(file)?;
        let state = file.state.read();
        let record = state.record()?;
        let (catalog, inherited, io) = (self.catalog.get(), self.inheritance.of(&file)?, self.io());
        let policy = match record.file_type {
            FileType::Data => inherited.policy(&catalog, record.size),
            FileType::Metadata => inherited.policy,
        };
        let mut location = Location {
            bytes: self.roster.tier_names().into_iter().map(|name| (name, 0)).collect(),
            policy: catalog.spec(policy).to_owned(),
            redundancy: inherited.redundancy.to_string(),
            pin: inherited.pin.map(|tier| self.roster.tier_name(tier)),
            heat: self
                .policies
                .governor(&file, record)
                .and_then(|policy| self.policies.call(policy, |policy| policy.heat(file.id))),
            last_move: Some(record.last_move.clone()).filter(|reason| !reason.is_empty()),
            ..Location::default()
        };
        let reader = Reader { data: self, io: &io, file: file.id, record };
        for span in file.index().walk(file.id.number, ALL_BLOCKS) {
            let span = span?;
            let Holding::Copies { current, behind } = span.holding else { continue };
            let range = bytes_of(&span.blocks).start..bytes_of(&span.blocks).end.min(record.size);
            let bytes = byte_count(&span.blocks).min(record.size.saturating_sub(range.start));
            let whole = |copy: &&Copy| tolerance([&copy.layout].into_iter(), &io.members).is_some();
            for tier in
                record.tiers(record.copies(current).filter(whole).map(|copy| copy.slot).collect()).iter()
            {
                *location.bytes.entry(self.roster.tier_name(tier)).or_default() += bytes;
            }
            if !record.copies(reader.sources(span.holding)).any(|copy| whole(&copy)) {
                location.lost_bytes += bytes;
            }
            if location.ranges.len() < RANGES_LISTED_MAX {
                let name = |&id| {
                    io.members.by_id(id).map_or_else(|| "(gone)".to_owned(), |member| member.name.clone())
                };
                let copies =
                    record.copies(span.holding.named()).map(|Copy { slot, layout, .. }| CopyLocation {
                        tier: self.roster.tier_name(layout.tier),
                        devices: layout.members.iter().map(name).collect(),
                        parity: layout.parity,
                        behind: behind.contains(*slot),
                    });
                location.ranges.push(RangeLocation { range, copies: copies.collect() });
            }
        }
        Ok(location)
    }
}
