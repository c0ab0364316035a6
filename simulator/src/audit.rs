//! What must hold of any pool that has been recovered, whatever its files hold.

use std::sync::Arc;

use loris_interface::{Device, Progress};
use loris_logical::PoolError;
use loris_naming::Inode;
use loris_stack::{Options, Stack, StackError};

use crate::model::Tree;

/// Checks a pool that has just been opened and shows `tree`: it is sound, and keeps no orphan.
pub(crate) fn audit(stack: &Stack, tree: &Tree) -> Result<(), String> {
    while stack.naming().step() == Progress::Worked {}
    let problems = stack.verify().map_err(|error| format!("the pool cannot be checked: {error}"))?;
    if !problems.is_empty() {
        return Err(format!("check finds {problems:#?}"));
    }
    let volumes = stack.pool().volumes().map_err(|error| error.to_string())?;
    let tops = tree.nodes.iter().filter(|(id, node)| node.volume == **id);
    if tops.clone().count() != volumes.len() {
        return Err(format!("the pool has {} volumes, and {} have names", volumes.len(), tops.count()));
    }
    for (top, node) in tops.filter(|(_, node)| !node.frozen) {
        let members = tree.nodes.values().filter(|node| node.volume == *top);
        let children = members.clone().filter_map(|node| node.entries()).flat_map(|entries| entries.values());
        let covered = children.filter(|child| tree.nodes[child].volume != *top).count();
        // The one more is the volume's ledger.
        let expected = (members.count() + covered + 1) as u64;
        let id = Inode(node.inode.unwrap_or_default()).volume();
        let files = volumes.iter().find(|volume| volume.id == id).map(|volume| volume.files);
        if files != Some(expected) {
            return Err(format!("volume {id} holds {files:?} files, and {expected} are accounted for"));
        }
    }
    Ok(())
}

/// Checks what is left of a pool that has lost more than it tolerates. Unless its metadata is gone
/// it opens, if at an older state, and nothing is wrong with it but the data that was lost.
pub(crate) fn examine_remains(devices: Vec<Arc<dyn Device>>, options: &Options) -> Result<(), String> {
    let stack = match Stack::open(devices, options) {
        Err(StackError::Pool(PoolError::NoMetadata { .. })) => return Ok(()),
        opened => opened.map_err(|error| format!("the pool does not open: {error}"))?,
    };
    // One that has only part of its metadata stops at once, and has nothing that could be checked.
    if stack.pool().status().read_only.is_some() {
        return Ok(());
    }
    let mut problems = stack.verify().map_err(|error| format!("the pool cannot be checked: {error}"))?;
    let is_lost = |file| stack.pool().locate(file).is_ok_and(|location| location.lost_bytes > 0);
    problems.retain(|problem| !problem.file.is_some_and(is_lost));
    if problems.is_empty() { Ok(()) } else { Err(format!("check finds {problems:#?}")) }
}
