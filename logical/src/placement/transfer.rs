//! Reads and writes of one copy.

use std::ops::Range;

use loris_btree::PAGE_BYTES;
use loris_interface::{BLOCK_BYTES, Clock, Error, FileId, FileType, Module, NewFile, Result, Task};
use smallvec::SmallVec;

use crate::index::ranges::{bytes_of, within};
use crate::layout::Layout;
use crate::ledger::Ledger;
use crate::members::{Member, MemberId, Members};
use crate::metadata::unless_absent;

/// Below this, a request is not worth a second thread.
const PARALLEL_BYTES_MIN: usize = 128 << 10;

/// A module's other writers wait for each clone, so a long one is taken in pieces.
const CLONE_BYTES_MAX: u64 = 256 << 20;

/// The devices that a write could not be made on, and why.
pub(crate) type Failures = SmallVec<[(MemberId, Error); 1]>;

/// A copy as it lies on its devices.
#[derive(Clone, Copy)]
pub(crate) struct Stored<'a> {
    pub(crate) physical: FileId,
    pub(crate) layout: &'a Layout,
}

/// A stretch of one physical file, and where it is read to.
pub(crate) struct Fetch<'a> {
    member: MemberId,
    physical: FileId,
    block: u64,
    buffer: &'a mut [u8],
}

impl Stored<'_> {
    /// What it takes to fill `buffer` from block `first` while every device answers.
    pub(crate) fn fetches<'b>(
        &self,
        first: u64,
        mut buffer: &'b mut [u8],
    ) -> impl Iterator<Item = Fetch<'b>> {
        let physical = self.physical;
        self.layout.pieces(first..first + buffer.len() as u64 / BLOCK_BYTES).filter_map(
            move |(member, blocks)| {
                let buffer = buffer.split_off_mut(..within(first, &blocks).len())?;
                Some(Fetch { member, physical, block: blocks.start, buffer })
            },
        )
    }
}

/// The devices, for the length of one request.
pub(crate) struct Io<'a> {
    pub(crate) members: Members,
    pub(crate) clock: &'a dyn Clock,
    pub(crate) ledger: &'a Ledger,
}

impl Io<'_> {
    pub(crate) fn online(&self, member: MemberId) -> Result<&dyn Module> {
        self.members
            .by_id(member)
            .and_then(|member| member.online())
            .ok_or(Error::Invalid("the device is not in service"))
    }

    /// Reads from one device. What lies past the end of its file is left out of the count.
    pub(super) fn read_device(
        &self,
        member: MemberId,
        physical: FileId,
        block: u64,
        buffer: &mut [u8],
    ) -> Result<usize> {
        let offset = block * BLOCK_BYTES;
        let found =
            self.members.by_id(member).and_then(|member| Some((member, member.readable(physical.volume)?)));
        let (member, module) = found.ok_or(Error::Lost { file: physical, offset })?;
        member.reading(|| module.read(physical, offset, buffer))
    }

    fn fetch(&self, Fetch { member, physical, block, buffer }: Fetch<'_>) -> Result<()> {
        let whole = self.read_device(member, physical, block, buffer)? == buffer.len()
            && !self.has_hole(member, physical, block, buffer)?;
        if whole { Ok(()) } else { Err(Error::Lost { file: physical, offset: block * BLOCK_BYTES }) }
    }

    /// Whether any of `bytes`, just read from `first`, stand for a block that the device does not have.
    /// A file's own zeros are always stored, so that block is lost. Only zeros cost a second look.
    fn has_hole(&self, member: MemberId, physical: FileId, first: u64, bytes: &[u8]) -> Result<bool> {
        let pages = bytes.as_chunks::<PAGE_BYTES>().0;
        let Some(zeros) = pages.iter().position(|page| *page == [0; PAGE_BYTES]) else { return Ok(false) };
        let rest = bytes_of(&(first + zeros as u64..first + pages.len() as u64));
        let module = self.members.by_id(member).and_then(|member| member.readable(physical.volume));
        module.map_or(Ok(true), |module| Ok(module.next_data(physical, rest.clone())? != Some(rest)))
    }

    /// Runs `work` on each job: one device's in order, and different devices' side by side.
    /// Returns the first failure of each device.
    pub(super) fn on_each_device<J: Send>(
        &self,
        jobs: impl IntoIterator<Item = (MemberId, J)>,
        bytes: usize,
        work: impl Fn(MemberId, J) -> Result<()> + Sync,
    ) -> Failures {
        let mut lanes = SmallVec::<[(MemberId, SmallVec<[J; 1]>, Result<()>); 1]>::new();
        for (member, job) in jobs {
            match lanes.iter_mut().find(|lane| lane.0 == member) {
                Some(lane) => lane.1.push(job),
                None => lanes.push((member, smallvec::smallvec![job], Ok(()))),
            }
        }
        let run = |(member, jobs, result): &mut (MemberId, SmallVec<[J; 1]>, Result<()>)| {
            *result = jobs.drain(..).try_for_each(|job| work(*member, job));
        };
        if lanes.len() > 1 && bytes >= PARALLEL_BYTES_MIN {
            self.clock.parallel(lanes.iter_mut().map(|lane| Box::new(|| run(lane)) as Task<'_>).collect());
        } else {
            lanes.iter_mut().for_each(run);
        }
        lanes.into_iter().filter_map(|(member, _, result)| Some((member, result.err()?))).collect()
    }

    pub(crate) fn fetch_all<'b>(
        &self,
        fetches: impl IntoIterator<Item = Fetch<'b>>,
        bytes: usize,
    ) -> Result<()> {
        let jobs = fetches.into_iter().map(|fetch| (fetch.member, fetch));
        self.on_each_device(jobs, bytes, |_, fetch| self.fetch(fetch))
            .pop()
            .map_or(Ok(()), |(_, error)| Err(error))
    }

    /// Reads from the devices that hold the data, and no others.
    pub(crate) fn read_plain(&self, copy: Stored<'_>, first: u64, buffer: &mut [u8]) -> Result<()> {
        let bytes = buffer.len();
        self.fetch_all(copy.fetches(first, buffer), bytes)
    }

    /// Reads, making up from parity for what cannot be read.
    pub(crate) fn read(&self, copy: Stored<'_>, first: u64, buffer: &mut [u8]) -> Result<()> {
        if copy.layout.parity == 0 {
            return self.read_plain(copy, first, buffer);
        }
        for Fetch { member, physical, block, buffer } in copy.fetches(first, buffer) {
            self.fetch(Fetch { member, physical, block, buffer })
                .or_else(|_| self.rebuild(copy, block, buffer))?;
        }
        Ok(())
    }

    /// Writes whole blocks. An `Err` has changed nothing. Devices that fail later are listed, and
    /// the others have got all that was meant for them.
    pub(crate) fn write(&self, copy: Stored<'_>, first: u64, bytes: &[u8]) -> Result<Failures> {
        let blocks = first..first + bytes.len() as u64 / BLOCK_BYTES;
        let parity = self.parity_for(copy, first, bytes)?;
        let data = copy
            .layout
            .pieces(blocks)
            .map(|(member, piece)| (member, (piece.start, &bytes[within(first, &piece)])));
        let jobs = data.chain(parity.iter().map(|(member, block, bytes)| (*member, (*block, &bytes[..]))));
        Ok(self.on_each_device(jobs, bytes.len(), |member, (block, bytes)| {
            self.online(member)?.write(copy.physical, block * BLOCK_BYTES, bytes)
        }))
    }

    /// Makes `target`, which has the layout of `source`, share `blocks` of it, from block `first`.
    pub(crate) fn share(
        &self,
        source: Stored<'_>,
        blocks: &Range<u64>,
        target: FileId,
        first: u64,
    ) -> Failures {
        let jobs = source.layout.members.iter().map(|&member| (member, ()));
        self.on_each_device(jobs, 0, |member, ()| {
            let module = self.online(member)?;
            let (range, offset) = (bytes_of(blocks), first * BLOCK_BYTES);
            // One device's file ends with its last unit, and the rest of the range is hole.
            let end = module.stat(source.physical)?.size.clamp(range.start, range.end);
            for start in (range.start..end).step_by(CLONE_BYTES_MAX as usize) {
                let part = start..end.min(start + CLONE_BYTES_MAX);
                module.clone_range(source.physical, part, target, offset + (start - range.start))?;
            }
            module.punch(target, offset + (end - range.start)..offset + (range.end - range.start))
        })
    }

    /// Makes the empty physical files. One left over from before a device's absence is replaced.
    pub(crate) fn create(&self, copy: Stored<'_>) -> Failures {
        self.on_each_device(copy.layout.members.iter().map(|&member| (member, ())), 0, |member, ()| {
            let (module, new) = (self.online(member)?, NewFile::new(FileType::Data));
            match module.create(copy.physical, &new) {
                Err(Error::FileExists(_)) => {
                    module.delete(copy.physical).and_then(|()| module.create(copy.physical, &new))
                }
                other => other,
            }
        })
    }

    /// Frees `blocks`, or with `None` the whole copy, on the devices that are in service. Where that
    /// cannot be done now, they stay as garbage.
    pub(crate) fn free(&self, copy: Stored<'_>, blocks: Option<Range<u64>>) {
        for member in self.members.iter().filter(|member| copy.layout.members.contains(&member.id)) {
            self.free_on(member, copy.physical, blocks.as_ref());
        }
    }

    /// The same on one device. Returns false if they stay.
    pub(crate) fn free_on(&self, member: &Member, physical: FileId, blocks: Option<&Range<u64>>) -> bool {
        let Some(module) = member.online() else { return false };
        let range = blocks.map_or(0..u64::MAX, bytes_of);
        let free =
            || if blocks.is_some() { module.punch(physical, range.clone()) } else { module.delete(physical) };
        let freed = self.ledger.may_free(&self.members, member, physical, range.clone())
            && member.must_follow(unless_absent(free())).is_ok();
        if !freed {
            member.note_garbage();
        }
        freed
    }
}
