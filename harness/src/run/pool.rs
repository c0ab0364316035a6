//! A Loris pool as a target, through the naming layer.

use std::io::Write;
use std::sync::Arc;

use loris_interface::FileId;
use loris_naming::{Caller, Inode, NamingError};
use loris_stack::Stack;
use smallvec::SmallVec;

use super::rig::{HDD, SSD};
use super::{Counters, Target, pattern, pieces};
use crate::workload::{FileKey, FileSet, Operation, Request};
use crate::{Error, Result};

const FILE_MODE: u16 = 0o644;
const DIRECTORY_MODE: u16 = 0o755;

/// Is told the file of each request, just before the request is carried out.
pub(crate) type Follower = Arc<dyn Fn(FileId) + Send + Sync>;

pub(crate) struct PoolTarget {
    stack: Stack,
    /// For each set, its top directory and the directories that its files are dealt to.
    sets: Vec<(Inode, Vec<Inode>)>,
    follower: Option<Follower>,
}

impl PoolTarget {
    /// Makes the volumes and directories of `sets`.
    pub(super) fn new(
        stack: Stack,
        sets: &[FileSet],
        follower: Option<Follower>,
    ) -> Result<Self, NamingError> {
        let naming = stack.naming();
        let mkdir = |parent, name: String| -> Result<_, NamingError> {
            Ok(naming.mkdir(parent, name.as_bytes(), DIRECTORY_MODE, &Caller::ROOT)?.inode)
        };
        let mut volumes = vec![Inode::ROOT];
        let mut directories = Vec::new();
        for (number, set) in sets.iter().enumerate() {
            while volumes.len() <= set.volume.into() {
                let name = format!("v{}", volumes.len());
                volumes.push(
                    naming.create_volume(Inode::ROOT, name.as_bytes(), DIRECTORY_MODE, &Caller::ROOT)?.inode,
                );
            }
            let top = mkdir(volumes[usize::from(set.volume)], format!("s{number}"))?;
            let below: Result<Vec<_>, _> =
                (0..set.directories).map(|index| mkdir(top, format!("d{index}"))).collect();
            directories.push((top, if set.directories == 0 { vec![top] } else { below? }));
        }
        Ok(Self { stack, sets: directories, follower })
    }

    pub(crate) fn stack(&self) -> &Stack {
        &self.stack
    }

    /// The top directory of each set.
    pub(crate) fn tops(&self) -> impl Iterator<Item = Inode> {
        self.sets.iter().map(|(top, _)| *top)
    }

    fn carry_out(
        &self,
        parent: Inode,
        name: &[u8],
        operation: Operation,
        buffer: &mut [u8],
    ) -> Result<(), NamingError> {
        let naming = self.stack.naming();
        let inode = match operation {
            Operation::Create { .. } => naming.create(parent, name, FILE_MODE, &Caller::ROOT)?.inode,
            _ => naming.lookup(parent, name)?.inode,
        };
        if let Some(follower) = &self.follower {
            follower(inode.file());
        }
        let write = |offset, bytes| {
            pieces(offset, bytes)
                .try_for_each(|(offset, length)| naming.write(inode, offset, pattern(length)))
        };
        match operation {
            Operation::Create { bytes } => write(0, bytes),
            Operation::Read { offset, bytes } => pieces(offset, bytes)
                .try_for_each(|(offset, length)| naming.read(inode, offset, &mut buffer[..length]).map(drop)),
            Operation::Write { offset, bytes, sync: false } => write(offset, bytes),
            Operation::Write { offset, bytes, sync: true } => {
                write(offset, bytes).and_then(|()| naming.fsync(inode))
            }
            Operation::Truncate { size } => naming.truncate(inode, size),
            Operation::Sync => naming.fsync(inode),
            Operation::Stat => Ok(()),
            Operation::Delete => naming.unlink(parent, name),
        }
    }
}

impl Target for PoolTarget {
    fn apply(&self, request: &Request, buffer: &mut [u8]) -> Result<()> {
        let FileKey { set, index } = request.file;
        let Some((_, directories)) = self.sets.get(set) else {
            return Err(Error::Invalid(format!(
                "a request names file set {set}, which the workload's plan lacks"
            )));
        };
        let mut name = SmallVec::<[u8; 24]>::new();
        write!(name, "f{index}").map_err(Error::other)?;
        let parent = directories[(index % directories.len() as u64) as usize];
        self.carry_out(parent, &name, request.operation, buffer).map_err(Error::other)
    }

    fn sync(&self) -> Result<()> {
        self.stack.naming().sync_all().map_err(Error::other)
    }

    fn drop_cache(&self) -> Result<()> {
        self.stack.cache().drop_clean();
        Ok(())
    }

    fn counters(&self) -> Counters {
        let status = self.stack.pool().status();
        let requests = |name| {
            status.tiers.iter().find(|tier| tier.name == name).map_or(0, |tier| tier.reads + tier.writes)
        };
        let stats =
            |name| status.devices.iter().filter(move |device| device.tier == name).map(|device| device.stats);
        Counters {
            hits: requests(SSD),
            misses: requests(HDD),
            ssd_written_bytes: stats(SSD).map(|stats| stats.written_bytes).sum(),
            hdd_busy: stats(HDD).map(|stats| stats.read_time + stats.write_time).sum(),
            moved_bytes: status.moves.promoted_bytes + status.moves.demoted_bytes,
        }
    }
}
