//! The offline check: every device, every index, and the placement of every file.

use std::ops::Range;
use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, Error, FileId, FileNumber, FileType, Module, Problem, Result};

use crate::base::Base;
use crate::data::{Data, Reader};
use crate::index::Index;
use crate::index::placements::PlacementCounts;
use crate::index::ranges::{ALL_BLOCKS, Holding, Span, byte_count, bytes_of};
use crate::index::record::{METADATA_SLOT, Record, Totals, logical, physical};
use crate::members::{Member, Replica, Roster};
use crate::metadata::{Metadata, ReplicaFiles, SYSTEM_VOLUME, is_replica_volume};
use crate::volumes::{Volume, Volumes, after};

const BATCH: usize = 1024;
const COMPARED_BLOCKS: u64 = 256;

/// The first thing that is wrong with a file, as the end of a sentence about it.
type Fault = Option<String>;

fn fault(text: impl Into<String>) -> Result<Fault> {
    Ok(Some(text.into()))
}

pub(crate) struct Checker {
    roster: Arc<Roster>,
    metadata: Arc<Metadata>,
    volumes: Arc<Volumes>,
    data: Arc<Data>,
}

impl Checker {
    pub(crate) fn new(base: &Base, data: Arc<Data>) -> Self {
        let Base { roster, metadata, volumes, .. } = base.clone();
        Self { roster, metadata, volumes, data }
    }

    /// Reports all that is wrong. It follows a checkpoint, and nothing else runs beside it.
    pub(crate) fn check(&self, report: &mut dyn FnMut(Problem)) -> Result<()> {
        for (member, module) in self.roster.members().online() {
            module.check(&mut |problem| {
                let file = problem
                    .file
                    .map(|stored| logical(ReplicaFiles::named_by(stored)).0)
                    .filter(|file| file.number.0 != 0);
                report(Problem { file, ..problem });
            })?;
            if let blocks @ 1.. = module.health().repaired_blocks {
                let message = format!(
                    "{} has {blocks} damaged blocks that their twins make good: `loris scrub` mends them",
                    member.name
                );
                report(Problem { file: None, message });
            }
            if let Err(error) = self.check_for_strays(member, module, report) {
                report(Problem {
                    file: None,
                    message: format!("the files of {} cannot be listed: {error}", member.name),
                });
            }
        }
        let report_index = |name: String, index: &Index, rest: Result<Fault>| {
            let copies = || {
                index.check().and_then(|()| self.check_metadata(index.file, 0..index.size().length.into()))
            };
            let found = rest.and_then(|found| found.map_or_else(copies, fault));
            found
                .unwrap_or_else(|error| Some(format!("cannot be read: {error}")))
                .map(|text| Problem { file: None, message: format!("{name} {text}") })
        };
        report_index("the meta index".to_owned(), self.volumes.meta_index(), Ok(None))
            .into_iter()
            .for_each(&mut *report);
        for volume in self.volumes.all() {
            let files = self.check_volume(&volume, report);
            report_index(format!("the index of volume {}", volume.id), &volume.index, files)
                .into_iter()
                .for_each(&mut *report);
        }
        Ok(())
    }

    /// Looks for physical files that no placement names.
    fn check_for_strays(
        &self,
        member: &Member,
        module: &dyn Module,
        report: &mut dyn FnMut(Problem),
    ) -> Result<()> {
        let mut start = Some(FileId::default()).filter(|_| !member.has_garbage());
        while let Some(from) = start {
            let files = module.list(from, BATCH)?;
            for &(stored, _) in &files {
                let (file, slot) = logical(ReplicaFiles::named_by(stored));
                let record =
                    || self.volumes.get(file.volume).and_then(|volume| volume.index.record(file.number));
                let in_replica = match member.replica() {
                    Replica::None => false,
                    Replica::Filling | Replica::Whole => is_replica_volume(stored.volume),
                    Replica::Format1 { .. } => !is_replica_volume(stored.volume),
                };
                let named = match slot {
                    _ if file.volume == SYSTEM_VOLUME || file.number.0 == 0 => in_replica,
                    METADATA_SLOT => {
                        let is_due = member.replica() == Replica::Filling
                            || self.metadata.is_pending(ReplicaFiles::named_by(stored), 0);
                        in_replica && (is_due || record().is_ok_and(|record| record.is_some()))
                    }
                    _ => record().is_ok_and(|record| {
                        record
                            .as_ref()
                            .and_then(|record| record.copy(slot))
                            .is_some_and(|copy| copy.layout.members.contains(&member.id))
                    }),
                };
                if !named {
                    report(Problem {
                        file: Some(file),
                        message: format!(
                            "{} holds a copy of file {file} that its placement does not name",
                            member.name
                        ),
                    });
                }
            }
            start = files.last().filter(|_| files.len() == BATCH).map(|&(last, _)| after(last));
        }
        Ok(())
    }

    fn check_volume(&self, volume: &Volume, report: &mut dyn FnMut(Problem)) -> Result<Fault> {
        let stated = volume.with(Clone::clone);
        let (mut totals, mut start) = (Totals::default(), FileNumber(0));
        let mut placements = PlacementCounts::default();
        loop {
            let numbers = volume.index.numbers(start, BATCH)?;
            for &number in &numbers {
                let file = FileId::new(volume.id, number);
                let found = volume.index.record(number).and_then(|record| match record {
                    None => fault("has entries in the index but no record"),
                    Some(_) if number.0 > stated.last_file => fault("has a number that was never given out"),
                    Some(record) => {
                        totals.replace(&Totals::default(), &record.totals(self.roster.slowest()));
                        placements.add_file(&record);
                        self.check_file(&volume.index, file, &record)
                    }
                });
                if let Some(text) = found.unwrap_or_else(|error| Some(format!("cannot be read: {error}"))) {
                    report(Problem { file: Some(file), message: format!("file {file} {text}") });
                }
            }
            match numbers.last() {
                Some(last) if numbers.len() == BATCH => start = FileNumber(last.0 + 1),
                _ => {
                    let is_miscounted = volume.placements().is_some_and(|stated| *stated != placements);
                    return Ok((totals != stated.totals || is_miscounted)
                        .then(|| "does not add up to the volume's totals".to_owned()));
                }
            }
        }
    }

    fn check_file(&self, index: &Index, file: FileId, record: &Record) -> Result<Fault> {
        let io = self.data.io();
        let reader = Reader { data: &self.data, io: &io, file, record };
        let mut counted = record.uncounted();
        for span in index.walk(file.number, ALL_BLOCKS) {
            let span = span?;
            counted.count(span.holding, (span.blocks.end - span.blocks.start) as i64);
            let found = match (span.holding, record.file_type) {
                (Holding::Hole | Holding::Reserved, _) => None,
                _ if span.blocks.end > record.size.div_ceil(BLOCK_BYTES) => {
                    Some("has data beyond its end".to_owned())
                }
                (Holding::Metadata, FileType::Metadata) => {
                    self.check_metadata(physical(file, METADATA_SLOT), span.blocks.clone())?
                }
                (Holding::Copies { .. } | Holding::Unreadable { .. }, FileType::Data) => {
                    self.check_copies(&reader, &span)?
                }
                _ => Some("is placed as a file of the other type".to_owned()),
            };
            if let Some(text) = found {
                return fault(format!("{text}, at byte {}", bytes_of(&span.blocks).start));
            }
        }
        Ok((counted != *record).then(|| "has ranges that do not add up to its record".to_owned()))
    }

    fn check_metadata(&self, stored: FileId, blocks: Range<u64>) -> Result<Fault> {
        let members = self.roster.members();
        for block in blocks {
            let page = match self.metadata.find(stored, block)? {
                // A free page of an index. One in use is missed by the walk of the tree.
                None if stored.number.0 == 0 => continue,
                page => page.ok_or(Error::Lost { file: stored, offset: block * BLOCK_BYTES })?,
            };
            let lags = self.metadata.is_pending(stored, block);
            for (member, _) in members.replicas().filter(|(member, _)| members.is_fast(member) || !lags) {
                // A block that cannot be read at all has been reported by its device.
                match ReplicaFiles::of(member).map(|replica| replica.read(stored, block)) {
                    Some(Ok(Some(held))) if held != page => {
                        return fault(format!("differs on {}", member.name));
                    }
                    Some(Ok(None)) => return fault(format!("is incomplete on {}", member.name)),
                    _ => {}
                }
            }
        }
        Ok(None)
    }

    fn check_copies(&self, reader: &Reader<'_>, span: &Span) -> Result<Fault> {
        let (record, io, Span { blocks, holding }) = (reader.record, reader.io, span);
        if record.copies(holding.named()).count() != holding.current().count() + holding.behind().count() {
            return fault("names a copy that it does not have");
        }
        if holding.is_unreadable() {
            return fault("has a block of which no copy can be read");
        } else if reader.shortfall(span).lost_bytes > 0 {
            return fault("has no copy on a working device");
        }
        for copy in record.copies(holding.named()) {
            for (id, piece) in copy.layout.pieces(blocks.clone()) {
                let Some((member, module)) = io.members.online().find(|(member, _)| member.id == id) else {
                    continue;
                };
                match module.next_data(reader.stored(copy).physical, bytes_of(&piece)) {
                    Ok(Some(held)) if held == bytes_of(&piece) => {}
                    Ok(_) | Err(Error::NoFile(_)) => {
                        return fault(format!("is placed on {}, which does not have the data", member.name));
                    }
                    Err(error) => return Err(error),
                }
                if copy.layout.parity > 0 && !io.parity_agrees(reader.stored(copy), &piece).unwrap_or(true) {
                    return fault("has parity that does not fit its data");
                }
            }
        }
        for start in
            blocks.clone().step_by(COMPARED_BLOCKS as usize).take_while(|_| holding.current().count() > 1)
        {
            let read = |copy| {
                let mut bytes =
                    vec![0; byte_count(&(start..blocks.end.min(start + COMPARED_BLOCKS))) as usize];
                io.read_plain(reader.stored(copy), start, &mut bytes).ok().map(|()| bytes)
            };
            let mut versions = record.copies(holding.current()).filter_map(read);
            if versions.next().is_some_and(|first| versions.any(|other| other != first)) {
                return fault("has current copies that differ");
            }
        }
        Ok(None)
    }
}
