//! Performs operations on the real naming layer.

use loris_naming::{Caller, Changes, Inode, Kind, Naming, NamingError, XattrMode};

use crate::Operation;
use crate::model::{Tree, split};

/// What an operation returned.
pub(crate) enum Reply {
    Nothing,
    Data(Vec<u8>),
    Copied(u64),
    Opened(Inode),
}

/// Performs `operation`. Like a kernel, it knows inodes from earlier replies: those in `tree`.
pub(crate) fn perform(naming: &Naming, tree: &Tree, operation: &Operation) -> Result<Reply, NamingError> {
    let inode = |path: &str| Inode(tree.at(path).inode.unwrap_or_default());
    let (parent, name) = match operation.paths().1.map(split) {
        Some((parent, name)) => (inode(parent), name.as_bytes()),
        None => (Inode::ROOT, &[][..]),
    };
    let root = &Caller::ROOT;
    match operation {
        Operation::Create(_) => naming.create(parent, name, 0o644, root).map(drop),
        Operation::MakeDirectory(_) => naming.mkdir(parent, name, 0o755, root).map(drop),
        Operation::MakeFifo(_) => naming.mknod(parent, name, Kind::Fifo, 0o644, 0, root).map(drop),
        Operation::Symlink { target, .. } => naming.symlink(parent, name, target.as_bytes(), root).map(drop),
        Operation::Link { from, .. } => naming.link(inode(from), parent, name).map(drop),
        Operation::Unlink(_) => naming.unlink(parent, name),
        Operation::RemoveDirectory(_) => naming.rmdir(parent, name),
        Operation::Rename { from, mode, .. } => {
            let (directory, old_name) = split(from);
            naming.rename(inode(directory), old_name.as_bytes(), parent, name, *mode)
        }
        Operation::Write { path, offset, length, tag } => {
            naming.write(inode(path), *offset, &Operation::pattern(*tag, *offset, *length))
        }
        Operation::Read { path, offset, length } => {
            // Not zeros, so that a hole which is skipped and not cleared shows.
            let mut data = vec![0xa5; *length as usize];
            let count = naming.read(inode(path), *offset, &mut data)?;
            data.truncate(count);
            return Ok(Reply::Data(data));
        }
        Operation::Truncate { path, size } => naming.truncate(inode(path), *size),
        Operation::Allocate { path, offset, length, how } => {
            naming.fallocate(inode(path), *offset, *length, *how)
        }
        Operation::CopyRange { from, from_offset, to, to_offset, length } => {
            let (source, target) = ((inode(from), *from_offset), (inode(to), *to_offset));
            return naming.copy_range(source, target, *length).map(Reply::Copied);
        }
        Operation::SetMode { path, mode } => {
            let mut changes = Changes::default();
            changes.mode = Some(*mode);
            naming.set_attributes(inode(path), &changes).map(drop)
        }
        Operation::SetXattr { path, name, length, tag } => naming.set_xattr(
            inode(path),
            name.as_bytes(),
            &Operation::pattern(*tag, 0, *length),
            XattrMode::Set,
        ),
        Operation::RemoveXattr { path, name } => naming.remove_xattr(inode(path), name.as_bytes()),
        Operation::Hold(path) => naming.hold(inode(path)).map(drop),
        Operation::HoldNew(path) => {
            return Ok(Reply::Opened(naming.tmpfile(inode(path), 0o644, root)?.inode));
        }
        Operation::Release => {
            naming.release(inode(Operation::HELD), 1);
            Ok(())
        }
        Operation::Fsync(path) => naming.fsync(inode(path)),
        Operation::Sync => naming.sync_all(),
        Operation::CreateVolume(_) => naming.create_volume(parent, name, 0o755, root).map(drop),
        Operation::Snapshot { from, .. } => naming.snapshot(inode(from), parent, name).map(drop),
        Operation::CloneVolume { from, .. } => naming.clone_volume(inode(from), parent, name).map(drop),
        Operation::DeleteVolume(_) => naming.delete_volume(parent, name),
    }
    .map(|()| Reply::Nothing)
}
