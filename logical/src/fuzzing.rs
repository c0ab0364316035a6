//! The decoders of the logical layer, for a fuzzer to call.

use loris_interface::{FileId, VolumeId};

use crate::catalog::Catalog;
use crate::checkpoint::label::Label;
use crate::index::decode;
use crate::index::placements::PlacementCounts;
use crate::index::ranges::decode_span;
use crate::index::record::Record;
use crate::plugin::Tier;
use crate::volumes::VolumeRecord;

/// Decodes a label. What decodes must survive a round trip.
pub fn label(bytes: &[u8]) {
    if let Ok(label) = Label::decode(bytes) {
        assert_eq!(label.encode().ok().and_then(|bytes| Label::decode(&bytes).ok()), Some(label));
    }
}

/// Decodes each kind of index entry, and uses it.
pub fn record(bytes: &[u8]) {
    let _ = (
        VolumeRecord::decode(bytes),
        Catalog::decode(bytes),
        PlacementCounts::decode(bytes),
        loris_interface::Hint::decode(bytes, VolumeId::FIRST),
    );
    let span = bytes.split_at_checked(8).and_then(|(end, value)| decode_span(end, value).ok());
    if let Ok(mut record) = decode::<Record>(bytes).and_then(Record::validated) {
        span.into_iter()
            .for_each(|span| record.count(span.holding, (span.blocks.end - span.blocks.start) as i64));
        let _ = (record.view(FileId::default()), record.totals(Tier(1)));
        for copy in &record.copies {
            assert_eq!(
                copy.layout.pieces(3..4000).map(|(_, piece)| piece.end - piece.start).sum::<u64>(),
                3997
            );
        }
    }
}
