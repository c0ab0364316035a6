//! Holds the batches of a pool against the model, in full or by sample.

use std::ops::Range;

use loris_interface::BLOCK_BYTES;
use loris_naming::{Inode, NamingError};
use loris_stack::Stack;
use rand::Rng;
use rand::seq::IteratorRandom;

use crate::model::{Batch, NodeId, Tree};
use crate::observe::{is_behind, is_lost};

const SAMPLED_BATCHES: usize = 3;
const LISTED_ENTRIES: usize = 512;

/// Reads every item of every batch, and narrows each in `tree` to the count that was found.
/// Returns the files that the pool reports lost, each with its batch.
pub(crate) fn read_all(stack: &Stack, tree: &mut Tree) -> Result<Vec<(NodeId, Inode)>, String> {
    let batches = tree.batches().map(|(id, _)| id).collect();
    read(stack, tree, batches, |batch, count| (0..count).map(|item| (item, batch.blocks())).collect(), true)
}

/// The same for a block of the last item and of one other, of a few batches and of any that is changing.
pub(crate) fn read_sample(
    stack: &Stack,
    tree: &mut Tree,
    random: &mut impl Rng,
) -> Result<Vec<(NodeId, Inode)>, String> {
    let with = |changing| tree.batches().filter(move |(_, batch)| (batch.least < batch.most) == changing);
    let mut batches = with(false).map(|(id, _)| id).choose_multiple(random, SAMPLED_BATCHES);
    batches.extend(with(true).map(|(id, _)| id).choose_multiple(random, SAMPLED_BATCHES));
    let items = |batch: &Batch, count: u32| {
        let Some(last) = count.checked_sub(1) else { return Vec::new() };
        let block = batch.blocks().choose(random).map_or(0..0, |block| block..block + 1);
        vec![(random.random_range(0..count), block.clone()), (last, block)]
    };
    read(stack, tree, batches, items, false)
}

fn read(
    stack: &Stack,
    tree: &mut Tree,
    batches: Vec<NodeId>,
    mut items: impl FnMut(&Batch, u32) -> Vec<(u32, Range<u64>)>,
    lists: bool,
) -> Result<Vec<(NodeId, Inode)>, String> {
    let mut lost = Vec::new();
    for id in batches {
        let (directory, Some(batch)) = (tree.nodes[&id].real(), tree.nodes[&id].batch) else { continue };
        let located = |complaint: String| format!("/{} {complaint}", tree.path_of(id));
        let count = match lists || batch.least < batch.most {
            true => count(stack, directory, &batch)
                .map_err(|error| located(format!("cannot be read: {error}")))?,
            false => batch.most,
        };
        if !(batch.least..=batch.most).contains(&count) {
            return Err(located(format!("has {count} items, and not {} to {}", batch.least, batch.most)));
        }
        for (item, blocks) in items(&batch, count) {
            let file = read_item(stack, directory, &batch, item, blocks);
            let file = file.map_err(|complaint| located(format!("has an item {item} that {complaint}")))?;
            lost.extend(file.map(|file| (id, file)));
        }
        tree.node_mut(id).batch = Some(Batch { least: count, most: count, ..batch });
    }
    lost.dedup();
    Ok(lost)
}

fn count(stack: &Stack, directory: Inode, batch: &Batch) -> Result<u32, NamingError> {
    let (naming, mut cookie, mut count) = (stack.naming(), 0, 0);
    loop {
        let entries = naming.read_directory(directory, cookie, LISTED_ENTRIES)?;
        match entries.last() {
            None => return Ok(count),
            Some(file) if batch.is_sparse() => {
                return Ok(naming.attributes(file.inode)?.size.div_ceil(Batch::STRIDE_BYTES) as u32);
            }
            Some(last) => (cookie, count) = (last.cookie, count + entries.len() as u32),
        }
    }
}

/// Returns the file if the pool reports it lost.
fn read_item(
    stack: &Stack,
    directory: Inode,
    batch: &Batch,
    item: u32,
    blocks: Range<u64>,
) -> Result<Option<Inode>, String> {
    let naming = stack.naming();
    let found = naming.lookup(directory, batch.name(item).as_bytes());
    let file = found.map_err(|error| format!("cannot be found: {error}"))?;
    let (mut expected, offset) = (batch.data(item, blocks.clone()), batch.offset(item));
    if batch.is_sparse() && file.size > offset + Batch::STRIDE_BYTES {
        expected.resize(Batch::STRIDE_BYTES as usize, 0);
    } else if file.size == 0 && item >= batch.synced && !batch.is_sparse() {
        return Ok(None);
    } else if file.size != offset + batch.item_bytes() {
        return Err(format!("has size {}", file.size));
    }
    let mut data = vec![0xa5; expected.len()];
    match naming.read(file.inode, offset + blocks.start * BLOCK_BYTES, &mut data) {
        Ok(count) if data[..count] == expected => Ok(None),
        Ok(_) if is_behind(stack, file.inode) => Ok(Some(file.inode)),
        Ok(_) => Err("has wrong bytes".to_owned()),
        Err(error) if is_lost(stack, file.inode, &error) => Ok(Some(file.inode)),
        Err(error) => Err(format!("cannot be read: {error}")),
    }
}
