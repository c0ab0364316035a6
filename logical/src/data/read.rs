//! Reading: from the best copy, and from the others where that fails.

use std::ops::Range;

use loris_interface::{BLOCK_BYTES, Error, FileId, Result};
use smallvec::SmallVec;

use super::Data;
use crate::index::ranges::{Holding, Slots, Span, Spans, blocks_of, byte_count, bytes_of, within};
use crate::index::record::{Copy, METADATA_SLOT, Record, physical};
use crate::layout::Layout;
use crate::members::{Member, MemberId};
use crate::placement::{Io, Stored};
use crate::plugin::AccessKind;
use crate::policies::describe;
use crate::volumes::OpenFile;

/// One file's copies, as of one record.
pub(crate) struct Reader<'a> {
    pub(crate) data: &'a Data,
    pub(crate) io: &'a Io<'a>,
    pub(crate) file: FileId,
    pub(crate) record: &'a Record,
}

impl<'a> Reader<'a> {
    pub(crate) fn stored(&self, copy: &'a Copy) -> Stored<'a> {
        Stored { physical: physical(self.file, copy.slot), layout: &copy.layout }
    }

    /// Whole copies before broken ones, then the faster, then the idler.
    pub(super) fn ranked(&self, slots: Slots) -> SmallVec<[&'a Copy; 3]> {
        let members = &self.io.members;
        let mut copies: SmallVec<[_; 3]> = self.record.copies(slots).collect();
        copies.sort_by_cached_key(|Copy { layout, .. }| {
            let busy = layout
                .members
                .iter()
                .filter_map(|&id| members.by_id(id))
                .map(|member| member.reads_under_way());
            (layout.absent(members), layout.tier, busy.max())
        });
        copies
    }

    /// Fills `buffer` with `spans`, each from its best copy alone. Safe without the file's lock,
    /// provided that the result is thrown away if any of the spans changed meanwhile.
    pub(crate) fn read_plain(&self, spans: &[Span], mut buffer: &mut [u8]) -> Result<()> {
        let bytes = buffer.len();
        let mut fetches = SmallVec::<[_; 2]>::new();
        for Span { blocks, holding } in spans {
            let part = buffer.split_off_mut(..byte_count(blocks) as usize).ok_or(crate::index::MALFORMED)?;
            match *holding {
                Holding::Hole | Holding::Reserved => part.fill(0),
                Holding::Metadata => {
                    for (block, page) in blocks.clone().zip(part.chunks_mut(BLOCK_BYTES as usize)) {
                        let stored = physical(self.file, METADATA_SLOT);
                        page.copy_from_slice(&self.data.metadata.read(stored, block)?[..]);
                    }
                }
                Holding::Copies { current, .. } | Holding::Unreadable { current, .. } => {
                    let best = *self.ranked(current).first().ok_or(self.lost(blocks.start))?;
                    fetches.extend(self.stored(best).fetches(blocks.start, part));
                }
            }
        }
        self.io.fetch_all(fetches, bytes)
    }

    fn lost(&self, block: u64) -> Error {
        Error::Lost { file: self.file, offset: block * BLOCK_BYTES }
    }

    /// Fills `buffer` with `spans` by any means. Returns whether the copies are not as the index says.
    pub(crate) fn read(&self, spans: &[Span], buffer: &mut [u8]) -> Result<bool> {
        if self.read_plain(spans, buffer).is_ok() {
            return Ok(spans.iter().any(|span| span.holding.is_unreadable()));
        }
        for span in spans {
            let part = &mut buffer[within(spans[0].blocks.start, &span.blocks)];
            if span.holding.is_file_data() {
                let read = self.read_any(span.holding, span.blocks.start, part);
                read.inspect_err(|_| self.suspect(span))?;
            } else {
                let read = self.read_plain(std::slice::from_ref(span), part);
                read.inspect_err(|_| self.data.catalog.note_damage(self.file))?;
            }
        }
        // A device that is out of service is reason enough, and leaves nothing to repair.
        let is_complete = |layout: &Layout| layout.absent(&self.io.members) == 0;
        Ok(spans.iter().any(|span| {
            span.holding.is_unreadable() || self.record.layouts(span.holding.named()).any(is_complete)
        }))
    }

    /// Has a span that could not be read looked into, unless the index shows why.
    fn suspect(&self, span: &Span) {
        if self.should_be_readable(span.holding) {
            self.data.suspect(self.file, span.blocks.clone());
        }
    }

    /// Whether it is not marked as unreadable, and the devices in service have a whole copy.
    pub(super) fn should_be_readable(&self, holding: Holding) -> bool {
        !holding.is_unreadable()
            && self.record.layouts(self.sources(holding)).any(|layout| layout.is_whole(&self.io.members))
    }

    /// Whether the first block of `span` is on devices that are `there`, and where that may change.
    pub(crate) fn reach(&self, span: &Span, there: impl Fn(&Member) -> bool) -> (bool, u64) {
        let is_there = |id: MemberId| self.io.members.by_id(id).is_some_and(|member| there(member));
        let layouts = self.record.layouts(self.sources(span.holding));
        let absent = |layout: &Layout| layout.members.iter().filter(|&&id| !is_there(id)).count();
        if layouts.clone().any(|layout| absent(layout) <= layout.parity.into()) {
            return (true, span.blocks.end);
        }
        let pieces = layouts.filter_map(|layout| layout.pieces(span.blocks.clone()).next());
        pieces.fold((false, span.blocks.end), |(any, end), (id, piece)| {
            (any || is_there(id), end.min(piece.end))
        })
    }

    /// The copies that may be read: the current ones, or a lagging mirror if their devices are gone.
    pub(crate) fn sources(&self, holding: Holding) -> Slots {
        let gone = |copy: &Copy| copy.layout.absent(&self.io.members) > copy.layout.parity.into();
        let lag = self.record.lagging_mirror && self.record.copies(holding.current()).all(gone);
        if lag { holding.named() } else { holding.current() }
    }

    pub(super) fn read_any(&self, holding: Holding, first: u64, buffer: &mut [u8]) -> Result<()> {
        let sources = self.sources(holding);
        let copies =
            self.ranked(holding.current()).into_iter().chain(self.ranked(sources.minus(holding.current())));
        if copies.into_iter().any(|copy| self.io.read(self.stored(copy), first, buffer).is_ok()) {
            return Ok(());
        }
        let blocks = buffer.len() as u64 / BLOCK_BYTES;
        if blocks == 1 {
            return Err(self.lost(first));
        }
        // Each copy may be bad in a different block.
        let (front, back) = buffer.split_at_mut((blocks / 2 * BLOCK_BYTES) as usize);
        self.read_any(holding, first, front)?;
        self.read_any(holding, first + blocks / 2, back)
    }
}

impl super::Edit<'_> {
    pub(crate) fn reader(&self) -> Reader<'_> {
        Reader { data: self.data, io: &self.io, file: self.file.id, record: &self.record }
    }

    /// Fills `buffer` from block `first`, without telling any policy.
    pub(crate) fn read(&self, first: u64, buffer: &mut [u8]) -> Result<()> {
        let spans = all_spans(self.file, first..first + buffer.len() as u64 / BLOCK_BYTES)?;
        self.reader().read(&spans, buffer).map(drop)
    }
}

pub(crate) fn all_spans(file: &OpenFile, blocks: Range<u64>) -> Result<Spans> {
    file.index().spans(file.id.number, blocks, usize::MAX)
}

impl Data {
    pub(crate) fn read_bytes(&self, file: &OpenFile, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let started = self.clock.now();
        let state = file.state.read();
        let record = state.record()?;
        let count = record.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        if count == 0 {
            return Ok(0);
        }
        let blocks = blocks_of(&(offset..offset + count as u64));
        let spans = all_spans(file, blocks.clone())?;
        let mut access = describe(file.id, record, AccessKind::Read, &spans, started);
        let reader = Reader { data: self, io: &self.io(), file: file.id, record };
        // A copy of more than the caller's buffer takes, and the block that it starts at.
        let mut wider = self.policies.read_around(file, record, &access).and_then(|fetched| {
            let mut bytes = vec![0; byte_count(&fetched) as usize];
            reader.read_plain(&all_spans(file, fetched.clone()).ok()?, &mut bytes).ok()?;
            access.fetched = bytes_of(&fetched);
            Some((bytes, fetched.start))
        });
        let whole = byte_count(&blocks) as usize;
        let troubled = match wider {
            Some(_) => Ok(spans.iter().any(|span| span.holding.is_unreadable())),
            None if offset.is_multiple_of(BLOCK_BYTES) && whole <= buffer.len() => {
                reader.read(&spans, &mut buffer[..whole])
            }
            None => reader.read(&spans, &mut wider.insert((vec![0; whole], blocks.start)).0),
        };
        let troubled = match troubled {
            Ok(troubled) => troubled,
            Err(error) => {
                let is_news = spans.iter().any(|span| reader.should_be_readable(span.holding));
                drop(state);
                // So that whoever gets this error finds the file in the status.
                if is_news && matches!(error, Error::Lost { .. }) {
                    let _ = self.repair_or_list(file, blocks);
                }
                return Err(error);
            }
        };
        self.policies.observe(
            file,
            record,
            access,
            wider.as_ref().map_or_else(|| &buffer[..whole], |(bytes, _)| bytes),
        );
        drop(state);
        if let Some((bytes, first)) = wider {
            buffer[..count].copy_from_slice(&bytes[(offset - first * BLOCK_BYTES) as usize..][..count]);
        }
        if troubled && let Err(error) = self.repair(file, blocks) {
            tracing::debug!(%error, "could not repair a copy");
        }
        Ok(count)
    }
}
