//! What must hold of any pool that has been recovered, whatever its files hold.

use loris_interface::Progress;
use loris_stack::Stack;

use crate::model::{Node, Tree};

/// Nothing but a device that fails may turn a pool read-only.
pub(crate) fn check_writable(stack: &Stack) -> Result<(), String> {
    stack.pool().status().read_only.map_or(Ok(()), |reason| Err(format!("the pool is read-only: {reason}")))
}

/// Checks a pool that has just been opened and shows `tree`, whose batches have been counted: it is
/// sound but for the data that it reports lost, and keeps no orphan.
pub(crate) fn audit(stack: &Stack, tree: &Tree) -> Result<(), String> {
    while stack.naming().step() == Progress::Worked {}
    let mut problems = stack.verify().map_err(|error| format!("the pool cannot be checked: {error}"))?;
    // Whether it may be lost was judged when it was read.
    let is_lost = |file| stack.pool().locate(file).is_ok_and(|location| location.lost_bytes > 0);
    problems.retain(|problem| !problem.file.is_some_and(is_lost));
    if !problems.is_empty() {
        return Err(format!("check finds {problems:#?}"));
    }
    let volumes = stack.pool().volumes().map_err(|error| error.to_string())?;
    let tops = tree.nodes.iter().filter(|(id, node)| node.volume == **id);
    if tops.clone().count() != volumes.len() {
        return Err(format!("the pool has {} volumes, and {} have names", volumes.len(), tops.count()));
    }
    let files_in = |node: &Node| match node.batch {
        Some(batch) if batch.is_sparse() => {
            1 + u64::from(stack.naming().lookup(node.real(), batch.name(0).as_bytes()).is_ok())
        }
        batch => 1 + batch.map_or(0, |batch| u64::from(batch.most)),
    };
    for (top, node) in tops.filter(|(_, node)| !node.frozen) {
        let members = tree.nodes.values().filter(|node| node.volume == *top);
        let children = members.clone().filter_map(|node| node.entries()).flat_map(|entries| entries.values());
        let covered = children.filter(|child| tree.nodes[child].volume != *top).count();
        // The one more is the volume's ledger.
        let expected = members.map(files_in).sum::<u64>() + covered as u64 + 1;
        let id = node.real().volume();
        let files = volumes.iter().find(|volume| volume.id == id).map(|volume| volume.files);
        if files != Some(expected) {
            return Err(format!("volume {id} holds {files:?} files, and {expected} are accounted for"));
        }
    }
    check_writable(stack)
}
