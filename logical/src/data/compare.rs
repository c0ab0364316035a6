//! Telling which blocks two files have in common, from the checksums that the devices keep.

use std::ops::Range;

use loris_btree::PAGE_BYTES;
use loris_interface::Result;

use super::Reader;
use super::read::all_spans;
use crate::index::ranges::{Holding, Span, shifted};
use crate::layout::Layout;
use crate::volumes::OpenFile;

/// What a device keeps of the hash of a block.
type Fingerprint = [u8; 16];

/// Another file, which may have the same blocks as the one in hand.
pub(crate) struct Donor<'a> {
    pub(crate) file: &'a OpenFile,
    pub(crate) reader: Reader<'a>,
    /// What to add to the number of a block, to get that in the donor.
    pub(crate) shift: i64,
}

impl Reader<'_> {
    /// One for each block of `span`; `None` where it cannot be read. No file data is read, but for
    /// what has to be worked out from parity.
    fn fingerprints(&self, span: &Span) -> Vec<Option<Fingerprint>> {
        let first = span.blocks.start;
        let mut prints = vec![None; (span.blocks.end - first) as usize];
        let Holding::Copies { current, .. } = span.holding else { return prints };
        for copy in self.ranked(current) {
            for (member, piece) in copy.layout.pieces(span.blocks.clone()) {
                let prints = &mut prints[(piece.start - first) as usize..(piece.end - first) as usize];
                let stored = self.stored(copy).physical;
                if prints.contains(&None)
                    && self
                        .io
                        .online(member)
                        .and_then(|module| module.fingerprints(stored, piece.start, prints))
                        .is_err()
                {
                    prints.fill(None);
                }
            }
        }
        let mut page = [0; PAGE_BYTES];
        let unknown = span.blocks.clone().zip(&mut prints).filter(|(_, print)| print.is_none());
        for (block, print) in unknown.filter(|_| self.should_be_readable(span.holding)) {
            if self.read_any(span.holding, block, &mut page).is_ok() {
                *print = blake3::hash(&page).as_bytes().first_chunk().copied();
            }
        }
        prints
    }

    fn all_fingerprints(&self, file: &OpenFile, blocks: &Range<u64>) -> Result<Vec<Option<Fingerprint>>> {
        Ok(all_spans(file, blocks.clone())?.iter().flat_map(|span| self.fingerprints(span)).collect())
    }

    /// Whether the devices that are left of a stripe with parity hold the same for `blocks` of both
    /// files. The missing ones then did too, and nothing has to be worked out.
    fn has_same_rows(&self, file: &OpenFile, blocks: &Range<u64>, donor: &Donor<'_>) -> Result<bool> {
        let (ours, theirs) = (all_spans(file, blocks.clone())?, all_spans(donor.file, blocks.clone())?);
        let ([ours], [theirs], 0) = (&ours[..], &theirs[..], donor.shift) else { return Ok(false) };
        let members = &self.io.members;
        let mut degraded = self.record.copies(ours.holding.current());
        let degraded = degraded.find(|copy| copy.layout.is_whole(members) && copy.layout.absent(members) > 0);
        let Some(copy) = degraded else { return Ok(false) };
        let Layout { members: places, parity, unit_blocks, .. } = &copy.layout;
        let mut others = donor.reader.record.copies(theirs.holding.current());
        let is_alike = |other: &Layout| {
            (other.members.len(), other.parity, other.unit_blocks) == (places.len(), *parity, *unit_blocks)
        };
        let Some(other) = others.find(|other| is_alike(&other.layout)) else { return Ok(false) };
        let rows = copy.layout.rows_around(blocks);
        let common = places.iter().zip(&other.layout.members).filter(|(ours, theirs)| ours == theirs);
        let agreeing = common.filter(|&(&member, _)| {
            let [ours, theirs] = [self.stored(copy), donor.reader.stored(other)].map(|stored| {
                let mut prints = vec![None; (rows.end - rows.start) as usize];
                let module = self.io.online(member).ok()?;
                module.fingerprints(stored.physical, rows.start, &mut prints).ok().map(|()| prints)
            });
            ours.is_some() && ours == theirs
        });
        Ok(agreeing.count() >= copy.layout.data_columns())
    }

    /// For each of `blocks` of `file`, which this reads: whether `donor` is known to have the same
    /// bytes there. What it says of a block that is a hole in either means nothing.
    pub(crate) fn same_blocks(
        &self,
        file: &OpenFile,
        blocks: &Range<u64>,
        donor: &Donor<'_>,
    ) -> Result<Vec<bool>> {
        let (count, theirs) = ((blocks.end - blocks.start) as usize, shifted(blocks, donor.shift));
        if theirs.end - theirs.start != blocks.end - blocks.start {
            return Ok(vec![false; count]);
        }
        let is_one_version = donor.shift == 0 && self.record.stamp == donor.reader.record.stamp;
        if is_one_version || self.has_same_rows(file, blocks, donor)? {
            return Ok(vec![true; count]);
        }
        let (ours, theirs) =
            (self.all_fingerprints(file, blocks)?, donor.reader.all_fingerprints(donor.file, &theirs)?);
        Ok(ours.iter().zip(theirs).map(|(ours, theirs)| ours.is_some() && *ours == theirs).collect())
    }
}

/// The runs of blocks whose flag is set. The first of `flags` is for block `first`.
pub(crate) fn runs(first: u64, flags: &[bool]) -> impl Iterator<Item = Range<u64>> {
    let mut end = first;
    flags.chunk_by(|a, b| a == b).filter_map(move |run| {
        end += run.len() as u64;
        run[0].then(|| end - run.len() as u64..end)
    })
}
