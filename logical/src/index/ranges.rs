//! The ranges of a file: which copies hold which blocks. A block in no range is a hole.

use std::ops::{ControlFlow, Range};

use loris_btree::{Pages, scan_within};
use loris_interface::{BLOCK_BYTES, Error, FILE_BYTES_MAX, FileNumber, Result};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Index, Key, MALFORMED, Part, decode, encode, key};
use crate::checkpoint::Changing;

/// All the blocks that a file can have.
pub(crate) const ALL_BLOCKS: Range<u64> = 0..FILE_BYTES_MAX / BLOCK_BYTES;
/// How many ranges are handled at a time.
pub(crate) const SPANS_BATCH: usize = 256;

/// Where `length` bytes from `offset` end, if a file can be that long.
pub(crate) fn end_of(offset: u64, length: u64) -> Result<u64> {
    let end = offset.checked_add(length).filter(|&end| end <= FILE_BYTES_MAX);
    end.ok_or(Error::TooLarge { what: "the size of a file", limit: FILE_BYTES_MAX })
}

/// The blocks that `bytes` touches.
pub(crate) fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    let end = bytes.end.div_ceil(BLOCK_BYTES).min(ALL_BLOCKS.end);
    (bytes.start / BLOCK_BYTES).min(end)..end
}

pub(crate) fn bytes_of(blocks: &Range<u64>) -> Range<u64> {
    blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES
}

pub(crate) fn byte_count(blocks: &Range<u64>) -> u64 {
    (blocks.end - blocks.start) * BLOCK_BYTES
}

/// Where `part` lies in a buffer that starts at block `first`.
pub(crate) fn within(first: u64, part: &Range<u64>) -> Range<usize> {
    ((part.start - first) * BLOCK_BYTES) as usize..((part.end - first) * BLOCK_BYTES) as usize
}

/// `blocks`, `shift` further on, as far as a file can have them.
pub(crate) fn shifted(blocks: &Range<u64>, shift: i64) -> Range<u64> {
    let shift = |block: u64| block.saturating_add_signed(shift).min(ALL_BLOCKS.end);
    shift(blocks.start)..shift(blocks.end)
}

/// What two ranges have in common, which may be nothing.
pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

/// Some of a file's copies, by slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Slots(u64);

impl Slots {
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn contains(self, slot: u8) -> bool {
        self.0 >> slot & 1 == 1
    }

    pub(crate) fn with(self, slot: u8) -> Self {
        Self(self.0 | 1 << slot)
    }

    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn minus(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(crate) fn without(self, slot: u8) -> Self {
        self.minus(Self::NONE.with(slot))
    }

    pub(crate) fn count(self) -> usize {
        self.0.count_ones() as usize
    }
}

impl FromIterator<u8> for Slots {
    fn from_iter<I: IntoIterator<Item = u8>>(slots: I) -> Self {
        slots.into_iter().fold(Self::NONE, Self::with)
    }
}

/// What a range is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Holding {
    /// Never stored.
    Hole,
    /// A hole for which room is kept.
    Reserved,
    /// Part of a metadata file, which the metadata store places.
    Metadata,
    /// File data.
    Copies { current: Slots, behind: Slots },
    /// File data that none of its copies could give when they were last tried.
    Unreadable { current: Slots, behind: Slots },
}

impl Holding {
    /// File data that has no copy at all.
    pub(crate) const LOST: Self = Self::Copies { current: Slots::NONE, behind: Slots::NONE };

    pub(crate) fn is_data(self) -> bool {
        self == Self::Metadata || self.is_file_data()
    }

    pub(crate) fn is_file_data(self) -> bool {
        matches!(self, Self::Copies { .. } | Self::Unreadable { .. })
    }

    pub(crate) fn is_unreadable(self) -> bool {
        matches!(self, Self::Unreadable { .. })
    }

    pub(crate) fn current(self) -> Slots {
        match self {
            Self::Copies { current, .. } | Self::Unreadable { current, .. } => current,
            _ => Slots::NONE,
        }
    }

    pub(crate) fn behind(self) -> Slots {
        match self {
            Self::Copies { behind, .. } | Self::Unreadable { behind, .. } => behind,
            _ => Slots::NONE,
        }
    }

    /// The same copies, marked as unreadable or not.
    pub(crate) fn marked(self, unreadable: bool) -> Self {
        let (current, behind) = (self.current(), self.behind());
        if unreadable { Self::Unreadable { current, behind } } else { Self::Copies { current, behind } }
    }

    /// The same file data, with each set of slots changed by `change`.
    pub(crate) fn map(self, change: impl Fn(Slots) -> Slots) -> Self {
        Self::Copies { current: change(self.current()), behind: change(self.behind()) }
            .marked(self.is_unreadable())
    }

    /// The copies that have blocks for it, current or not.
    pub(crate) fn named(self) -> Slots {
        self.current().union(self.behind())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) blocks: Range<u64>,
    pub(crate) holding: Holding,
}

pub(crate) type Spans = SmallVec<[Span; 2]>;

/// Ranges are keyed by their end, so that one seek finds the first that reaches a block.
fn range_key(number: FileNumber, end: u64) -> Key {
    key(number, Part::Range, &end.to_be_bytes())
}

pub(crate) fn decode_span(end: &[u8], value: &[u8]) -> Result<Span> {
    let end = u64::from_be_bytes(end.try_into().map_err(|_| MALFORMED)?);
    let (length, holding): (u64, Holding) = decode(value)?;
    let sound = (1..=end).contains(&length) && end <= ALL_BLOCKS.end;
    sound.then(|| Span { blocks: end - length..end, holding }).ok_or(MALFORMED)
}

/// `blocks`, and one more on each side.
fn with_neighbours(blocks: &Range<u64>) -> Range<u64> {
    blocks.start.saturating_sub(1)..blocks.end + 1
}

/// Up to `limit` stored ranges that overlap `blocks`, whole.
fn stored(pages: &impl Pages, number: FileNumber, blocks: &Range<u64>, limit: usize) -> Result<Spans> {
    let start = range_key(number, blocks.start + 1);
    let prefix = &start[..start.len() - 8];
    let mut spans = Spans::new();
    scan_within(pages, prefix, &start, |key, value| {
        let span = decode_span(&key[prefix.len()..], value)?;
        if span.blocks.end <= blocks.start
            || spans.last().is_some_and(|last| span.blocks.start < last.blocks.end)
        {
            return Err(MALFORMED);
        }
        let complete = span.blocks.end >= blocks.end;
        if span.blocks.start < blocks.end {
            spans.push(span);
        }
        Ok(if complete || spans.len() >= limit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    Ok(spans)
}

/// `stored`, clipped to `blocks`, with the holes between them, up to `end`.
fn tile(stored: &[Span], blocks: Range<u64>) -> Spans {
    let mut spans = Spans::new();
    let mut at = blocks.start;
    for span in stored {
        let clipped = span.blocks.start.max(blocks.start)..span.blocks.end.min(blocks.end);
        if clipped.is_empty() {
            continue;
        }
        if at < clipped.start {
            spans.push(Span { blocks: at..clipped.start, holding: Holding::Hole });
        }
        at = clipped.end;
        spans.push(Span { blocks: clipped, holding: span.holding });
    }
    if at < blocks.end {
        spans.push(Span { blocks: at..blocks.end, holding: Holding::Hole });
    }
    spans
}

impl Index {
    /// Spans that follow one another from the start of `blocks`, holes included: to its end, or
    /// through `limit` stored ranges.
    pub(crate) fn spans(&self, number: FileNumber, blocks: Range<u64>, limit: usize) -> Result<Spans> {
        if blocks.is_empty() {
            return Ok(Spans::new());
        }
        let stored = self.reader().run(|view| stored(view, number, &blocks, limit))?;
        let cut_short = stored.last().filter(|_| stored.len() >= limit).map(|last| last.blocks.end);
        Ok(tile(&stored, blocks.start..cut_short.unwrap_or(u64::MAX).min(blocks.end)))
    }

    /// All the spans of `blocks`, fetched a batch at a time with no lock held in between.
    pub(crate) fn walk(
        &self,
        number: FileNumber,
        mut blocks: Range<u64>,
    ) -> impl Iterator<Item = Result<Span>> {
        let mut batch = Spans::new().into_iter();
        // Many callers want only the first few.
        let mut limit = 4;
        std::iter::from_fn(move || {
            if batch.len() == 0 {
                match self.spans(number, blocks.clone(), limit) {
                    Ok(spans) => batch = spans.into_iter(),
                    Err(error) => {
                        blocks.start = blocks.end;
                        return Some(Err(error));
                    }
                }
                limit = SPANS_BATCH.min(limit * 4);
            }
            let span = batch.next()?;
            blocks.start = span.blocks.end;
            Some(Ok(span))
        })
    }

    /// The bytes of `blocks` that are held in a way that `counts`.
    pub(crate) fn bytes_held(
        &self,
        number: FileNumber,
        blocks: Range<u64>,
        counts: impl Fn(Holding) -> bool,
    ) -> Result<u64> {
        self.count_held(number, blocks, counts).map(|(_, bytes)| bytes)
    }

    /// The number of those ranges, and their bytes.
    pub(crate) fn count_held(
        &self,
        number: FileNumber,
        blocks: Range<u64>,
        counts: impl Fn(Holding) -> bool,
    ) -> Result<(u64, u64)> {
        self.walk(number, blocks).try_fold((0, 0), |(ranges, bytes), span| {
            span.map(|span| {
                if counts(span.holding) {
                    (ranges + 1, bytes + byte_count(&span.blocks))
                } else {
                    (ranges, bytes)
                }
            })
        })
    }

    /// Reads all that [`Self::assign`] needs for any part of `blocks`, so that a change can be
    /// refused before it meets a lost page.
    pub(crate) fn check_ranges(&self, number: FileNumber, blocks: &Range<u64>) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        self.walk(number, with_neighbours(blocks)).try_for_each(|span| span.map(drop))
    }

    /// Makes `blocks` one range, merged with neighbours that are alike, and returns what it was.
    pub(crate) fn assign(
        &self,
        guard: &Changing<'_>,
        number: FileNumber,
        blocks: Range<u64>,
        holding: Holding,
    ) -> Result<Spans> {
        let mut writer = self.writer(guard);
        let wider = with_neighbours(&blocks);
        let around = writer.run(|view| stored(view, number, &wider, usize::MAX))?;
        let before = around.first().filter(|span| span.blocks.start < blocks.start);
        let after = around.last().filter(|span| span.blocks.end > blocks.end);
        let mut middle = Span { blocks: blocks.clone(), holding };
        let mut wanted = SmallVec::<[Span; 3]>::new();
        match before {
            Some(span) if span.holding == holding => middle.blocks.start = span.blocks.start,
            Some(span) => {
                wanted.push(Span { blocks: span.blocks.start..blocks.start, holding: span.holding })
            }
            None => {}
        }
        match after {
            Some(span) if span.holding == holding => middle.blocks.end = span.blocks.end,
            Some(span) => wanted.push(Span { blocks: blocks.end..span.blocks.end, holding: span.holding }),
            None => {}
        }
        wanted.extend((holding != Holding::Hole).then_some(middle));
        for span in around.iter().filter(|old| wanted.iter().all(|new| new.blocks.end != old.blocks.end)) {
            writer.remove(&range_key(number, span.blocks.end))?;
        }
        for Span { blocks, holding } in wanted.iter().filter(|new| !around.contains(new)) {
            writer.insert(&range_key(number, blocks.end), &encode(&(blocks.end - blocks.start, holding))?)?;
        }
        Ok(tile(&around, blocks))
    }
}
