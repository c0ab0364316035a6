//! Which operations POSIX refuses, and with what.

use loris_naming::RenameMode;
use rustix::io::Errno;

use super::{Node, Tree, split};
use crate::Operation;

fn is_directory(node: &Node) -> bool {
    node.entries().is_some()
}

fn is_occupied(node: &Node) -> bool {
    node.entries().is_some_and(|entries| !entries.is_empty())
}

fn is_below(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory).is_some_and(|rest| rest.starts_with('/'))
}

impl Tree {
    /// Whether a client could issue `operation` at all: it has the inodes to pass.
    pub(crate) fn admits(&self, operation: &Operation) -> bool {
        let (existing, named) = operation.paths();
        let all_files = || existing.iter().all(|path| self.at(path).contents().is_some());
        existing.iter().copied().chain(named.map(|path| split(path).0)).all(|path| self.find(path).is_some())
            && !self.disturbs_batch(operation)
            && match operation {
                Operation::Write { .. }
                | Operation::Read { .. }
                | Operation::Truncate { .. }
                | Operation::Allocate { .. }
                | Operation::CopyRange { .. } => all_files(),
                Operation::Hold(_) => self.held.is_none() && all_files(),
                Operation::HoldNew(path) => self.held.is_none() && is_directory(self.at(path)),
                // Linux lets a file without a name have one only if it never had any.
                Operation::Link { from, .. } if from == Operation::HELD => self.held_is_new,
                _ => true,
            }
    }

    /// Only bulk commands change a batch, whose directory keeps its name until it is empty.
    fn disturbs_batch(&self, operation: &Operation) -> bool {
        let batch = |path: &str| self.find(path).and_then(|id| self.nodes[&id].batch);
        let (existing, named) = operation.paths();
        let touched = existing.into_iter().chain(named).chain(named.map(|path| split(path).0));
        match operation {
            Operation::RemoveDirectory(path) if batch(path).is_some_and(|batch| batch.most == 0) => false,
            _ => touched.filter_map(batch).next().is_some(),
        }
    }

    /// Every reason to refuse `operation`. POSIX lets any of them be the one reported.
    pub(crate) fn objections(&self, operation: &Operation) -> Vec<Errno> {
        let found = |path: &str| self.find(path).map(|id| &self.nodes[&id]);
        let is_top = |path: &str| found(path).is_some_and(|node| self.find(path) == Some(node.volume));
        let (existing, named) = operation.paths();
        let mut reasons = Vec::new();
        if let Some(parent) = named.map(|path| self.at(split(path).0)) {
            reasons.extend([(!is_directory(parent), Errno::NOTDIR), (parent.frozen, Errno::ROFS)]);
        }
        let taken = (named.and_then(found).is_some(), Errno::EXIST);
        let missing = (!taken.0, Errno::NOENT);
        match operation {
            Operation::Create(_)
            | Operation::MakeDirectory(_)
            | Operation::MakeFifo(_)
            | Operation::Symlink { .. }
            | Operation::CreateVolume(_) => reasons.push(taken),
            Operation::Snapshot { from, .. } | Operation::CloneVolume { from, .. } => {
                reasons.extend([taken, (!is_top(from), Errno::INVAL)]);
            }
            Operation::Link { from, to } => reasons.extend([
                taken,
                (is_directory(self.at(from)), Errno::PERM),
                (self.at(from).volume != self.at(split(to).0).volume, Errno::XDEV),
            ]),
            Operation::Unlink(path) => {
                reasons.extend([missing, (found(path).is_some_and(is_directory), Errno::ISDIR)]);
            }
            Operation::RemoveDirectory(path) => reasons.extend([
                missing,
                (found(path).is_some_and(|node| !is_directory(node)), Errno::NOTDIR),
                (found(path).is_some_and(is_occupied), Errno::NOTEMPTY),
                (is_top(path), Errno::BUSY),
            ]),
            Operation::DeleteVolume(path) => {
                let nested = self.paths().iter().any(|(inner, _)| is_below(inner, path) && is_top(inner));
                reasons.extend([missing, (!is_top(path), Errno::INVAL), (nested, Errno::NOTEMPTY)]);
            }
            Operation::Rename { from, to, mode } => {
                let (source, target) =
                    (self.at(from), found(to).filter(|_| self.find(to) != self.find(from)));
                let replaced = target.filter(|_| *mode != RenameMode::Exchange);
                reasons.extend([
                    (self.at(split(from).0).volume != self.at(split(to).0).volume, Errno::XDEV),
                    (self.at(split(from).0).frozen, Errno::ROFS),
                    (from != to && (is_top(from) || is_top(to)), Errno::BUSY),
                    (is_below(to, from) || *mode == RenameMode::Exchange && is_below(from, to), Errno::INVAL),
                    (*mode == RenameMode::NoReplace && taken.0, Errno::EXIST),
                    (*mode == RenameMode::Exchange && missing.0, Errno::NOENT),
                    (replaced.is_some_and(|node| is_directory(source) && !is_directory(node)), Errno::NOTDIR),
                    (replaced.is_some_and(|node| !is_directory(source) && is_directory(node)), Errno::ISDIR),
                    (replaced.is_some_and(is_occupied), Errno::NOTEMPTY),
                ]);
            }
            Operation::Read { .. }
            | Operation::Hold(_)
            | Operation::Release
            | Operation::Fsync(_)
            | Operation::Sync => {}
            Operation::RemoveXattr { path, name } => reasons.extend([
                (self.at(path).frozen, Errno::ROFS),
                (!self.at(path).xattrs.contains_key(name), Errno::NODATA),
            ]),
            _ => reasons.extend(existing.last().map(|path| (self.at(path).frozen, Errno::ROFS))),
        }
        reasons.into_iter().filter_map(|(applies, errno)| applies.then_some(errno)).collect()
    }
}
