//! Telling a user where a file's data is.

use std::ops::Range;

use loris_interface::{FileId, FileType, Result};

use super::{Data, Reader};
use crate::index::placements::{Placement, Safety};
use crate::index::ranges::{ALL_BLOCKS, Holding, Span, byte_count, bytes_of};
use crate::index::record::Copy;
use crate::layout::tolerance;
use crate::report::{CopyLocation, Location, RangeLocation};
use crate::volumes::OpenFile;

const RANGES_LISTED_MAX: usize = 1000;

/// What one file lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shortfall {
    /// What cannot be read.
    pub lost_bytes: u64,
    /// What can be read, and has less redundancy than is set for it.
    pub under_protected_bytes: u64,
}

impl Reader<'_> {
    fn bytes_within_size(&self, blocks: &Range<u64>) -> u64 {
        byte_count(blocks).min(self.record.size.saturating_sub(bytes_of(blocks).start))
    }

    fn falls_short(&self, holding: Holding) -> bool {
        let default_due = self.data.catalog.redundancy().tolerance();
        holding.is_file_data()
            && Placement::of(self.record, holding).safety(&self.io.members, default_due) != Safety::Protected
    }

    /// A stripe that has lost a device may have much left.
    pub(crate) fn shortfall(&self, span: &Span) -> Shortfall {
        let (mut rest, mut shortfall) = (span.clone(), Shortfall::default());
        let due = self.record.protection.due.unwrap_or_else(|| self.data.catalog.redundancy().tolerance());
        while !rest.blocks.is_empty() && (rest != *span || self.falls_short(span.holding)) {
            let (is_there, end) = self.reach(&rest, |member| member.online().is_some());
            let bytes = self.bytes_within_size(&(rest.blocks.start..end));
            if !is_there || span.holding.is_unreadable() {
                shortfall.lost_bytes += bytes;
            } else if due > 0 || self.record.lagging_mirror {
                shortfall.under_protected_bytes += bytes;
            }
            rest.blocks.start = end;
        }
        shortfall
    }
}

impl Data {
    /// Reads only the index, and for a file that lacks nothing only its record.
    pub(crate) fn shortfall(&self, file: &OpenFile) -> Result<Shortfall> {
        let state = file.state.read();
        let reader = Reader { data: self, io: &self.io(), file: file.id, record: state.record()? };
        let mut sum = Shortfall::default();
        if reader.record.protection.holdings.iter().any(|&(holding, _)| reader.falls_short(holding)) {
            for span in file.index().walk(file.id.number, ALL_BLOCKS) {
                let Shortfall { lost_bytes, under_protected_bytes } = reader.shortfall(&span?);
                sum.lost_bytes += lost_bytes;
                sum.under_protected_bytes += under_protected_bytes;
            }
        }
        Ok(sum)
    }

    /// The settings in force for a file, and where its data is. Reads only the index.
    pub(crate) fn locate(&self, file: FileId) -> Result<Location> {
        self.volumes.get(file.volume)?;
        self.volumes.reading(file, |file| self.locate_open(file))
    }

    fn locate_open(&self, file: &OpenFile) -> Result<Location> {
        let state = file.state.read();
        let record = state.record()?;
        let (catalog, inherited, io) = (self.catalog.get(), self.inheritance.of(file)?, self.io());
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
                .governor(file, record)
                .and_then(|policy| self.policies.call(policy, |policy| policy.heat(file.id))),
            last_move: Some(record.last_move.clone()).filter(|reason| !reason.is_empty()),
            ..Location::default()
        };
        let reader = Reader { data: self, io: &io, file: file.id, record };
        for span in file.index().walk(file.id.number, ALL_BLOCKS) {
            let span = span?;
            if !span.holding.is_file_data() {
                continue;
            }
            let (current, behind) = (span.holding.current(), span.holding.behind());
            let range = bytes_of(&span.blocks).start..bytes_of(&span.blocks).end.min(record.size);
            let bytes = byte_count(&span.blocks).min(record.size.saturating_sub(range.start));
            let whole = |copy: &&Copy| tolerance([&copy.layout].into_iter(), &io.members).is_some();
            for tier in
                record.tiers(record.copies(current).filter(whole).map(|copy| copy.slot).collect()).iter()
            {
                *location.bytes.entry(self.roster.tier_name(tier)).or_default() += bytes;
            }
            let Shortfall { lost_bytes, under_protected_bytes } = reader.shortfall(&span);
            location.lost_bytes += lost_bytes;
            location.under_protected_bytes += under_protected_bytes;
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
