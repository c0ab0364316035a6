//! The states that the file system has been in, and which of them a crash may bring back.
//!
//! Names survive as a prefix of the operations. The contents, mode and extended attributes of
//! each file are each as they were at some moment, no earlier than the last promise about them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::{Batch, Body, Node, NodeId, Tree};

/// What may have gone with a lost device, beyond what a crash takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Setback {
    None,
    /// The intent log, and so what only an fsync has promised.
    Log,
    /// All that the slowest tier's copy of the metadata was behind by.
    Lag,
}

struct State {
    number: u64,
    time: Duration,
    tree: Tree,
}

pub(crate) struct History {
    /// From the newest state that every copy of the metadata is known to have reached.
    states: VecDeque<State>,
    /// The newest state that is durable as a whole.
    durable: u64,
    /// The oldest state whose names may come back.
    names_floor: u64,
    /// The oldest state in which each file may come back.
    floors: BTreeMap<NodeId, u64>,
    /// When each file last gained or lost a name, or each directory an entry.
    renamed_in: BTreeMap<NodeId, u64>,
    /// States whose names must not survive without the contents that a file then had.
    orderings: Vec<(u64, NodeId)>,
}

impl History {
    /// A history in which `tree` is durable.
    pub(crate) fn new(tree: Tree) -> Self {
        Self {
            states: VecDeque::from([State { number: 0, time: Duration::ZERO, tree }]),
            durable: 0,
            names_floor: 0,
            floors: BTreeMap::new(),
            renamed_in: BTreeMap::new(),
            orderings: Vec::new(),
        }
    }

    fn newest(&self) -> &State {
        &self.states[self.states.len() - 1]
    }

    pub(crate) fn current(&self) -> &Tree {
        &self.newest().tree
    }

    pub(crate) fn push(&mut self, tree: Tree, time: Duration) {
        let number = self.newest().number + 1;
        let mut renamed = Vec::new();
        for (id, node) in &tree.nodes {
            let Some(old) = self.current().nodes.get(id) else {
                renamed.push(*id);
                continue;
            };
            let (Body::Directory(before), Body::Directory(after)) = (&old.body, &node.body) else { continue };
            if Arc::ptr_eq(before, after) {
                continue;
            }
            for (name, child) in before.iter().chain(after.iter()) {
                if before.get(name) != after.get(name) {
                    renamed.extend([*id, *child]);
                }
            }
        }
        self.renamed_in.extend(renamed.into_iter().map(|id| (id, number)));
        self.states.push_back(State { number, time, tree });
    }

    /// A crash has left `tree`, and clients have seen it.
    pub(crate) fn restart(&mut self, tree: Tree, time: Duration) {
        self.push(tree, time);
        self.promise_all();
    }

    /// Every copy of the metadata has all that is durable.
    pub(crate) fn forget_older_states(&mut self) {
        self.states.retain(|state| state.number >= self.durable);
    }

    /// The empty directory `id` starts to hold `batch`. The newest state must be durable.
    pub(crate) fn begin_batch(&mut self, id: NodeId, batch: Batch) {
        *self.batch_slot(id) = Some(batch);
    }

    /// A batch keeps its own bounds, so it changes within the newest state, which must be durable.
    pub(crate) fn batch_mut(&mut self, id: NodeId) -> &mut Batch {
        self.batch_slot(id).as_mut().expect("bulk commands are carried out only on batches")
    }

    fn batch_slot(&mut self, id: NodeId) -> &mut Option<Batch> {
        let newest = self.states.len() - 1;
        &mut self.states[newest].tree.node_mut(id).batch
    }

    /// The newest names must not survive without the present contents of `file`.
    pub(crate) fn order_after_contents(&mut self, file: NodeId) {
        self.orderings.push((self.newest().number, file));
    }

    /// An fsync of `node` has returned.
    pub(crate) fn promise(&mut self, node: NodeId) {
        self.floors.insert(node, self.newest().number);
        self.names_floor = self.names_floor.max(self.renamed_in.get(&node).copied().unwrap_or(0));
    }

    /// Everything done up to `time` is durable.
    pub(crate) fn promise_until(&mut self, time: Duration) {
        let old = self.states.iter().rev().find(|state| state.time <= time);
        self.durable = self.durable.max(old.map_or(0, |state| state.number));
        let oldest = self.durable;
        self.orderings.retain(|(number, _)| *number > oldest);
        self.floors.retain(|_, number| *number > oldest);
        self.renamed_in.retain(|_, number| *number > oldest);
    }

    pub(crate) fn promise_all(&mut self) {
        self.promise_until(Duration::MAX);
    }

    /// Explains what was `found` after a crash as a state that is allowed, and returns that state.
    pub(crate) fn explain(&self, found: &Tree) -> Result<Tree, String> {
        self.explain_after(Setback::None, found)
    }

    /// The same where a device was lost too.
    pub(crate) fn explain_after(&self, setback: Setback, found: &Tree) -> Result<Tree, String> {
        let (mut wrong_names, mut wrong_file) = (Vec::new(), None);
        let floor = self.floor(setback, self.names_floor);
        for state in self.states.iter().rev().take_while(|state| state.number >= floor) {
            match state.tree.pair_with(found).map(|pairs| self.adopt(state, &pairs, found, setback)) {
                Ok(Ok(tree)) => return Ok(tree),
                Ok(Err(complaint)) => wrong_file = Some(complaint),
                Err(complaint) => wrong_names.push(complaint),
            }
        }
        wrong_names.dedup();
        Err(wrong_file.unwrap_or_else(|| {
            format!(
                "the names are those of no state that is allowed; newest first: {}",
                wrong_names.join("; ")
            )
        }))
    }

    /// The oldest state that may come back, of something that was `promised` by an fsync.
    fn floor(&self, setback: Setback, promised: u64) -> u64 {
        match setback {
            Setback::None => self.durable.max(promised),
            Setback::Log => self.durable,
            Setback::Lag => 0,
        }
    }

    /// `state`, with each file as it was found, provided that the file may be so.
    fn adopt(
        &self,
        state: &State,
        pairs: &BTreeMap<NodeId, (String, NodeId)>,
        found: &Tree,
        setback: Setback,
    ) -> Result<Tree, String> {
        let mut tree = state.tree.clone();
        for (id, (path, other)) in pairs {
            let found = &found.nodes[other];
            let floor = self.floor(setback, self.floors.get(id).copied().unwrap_or(0));
            if !self.versions(*id, floor).any(|node| node.mode == found.mode) {
                return Err(format!("/{path} has mode {:o}, which is wrong or too old", found.mode));
            }
            if !self.versions(*id, floor).any(|node| node.xattrs == found.xattrs) {
                let names: Vec<_> = found.xattrs.keys().collect();
                return Err(format!("/{path} has extended attributes {names:?}, which are wrong or too old"));
            }
            let node = tree.node_mut(*id);
            (node.inode, node.mode, node.xattrs) = (found.inode, found.mode, found.xattrs.clone());
            node.lost |= found.lost;
            if found.contents().is_some() && !node.lost {
                let ordered =
                    self.orderings.iter().filter(|(number, file)| *number <= state.number && file == id);
                let floor = ordered.map(|(number, _)| *number).fold(floor, u64::max);
                let version = self.versions(*id, floor).find(|node| node.body == found.body);
                node.body = version.ok_or_else(|| self.complain(*id, path, floor, found))?.body.clone();
            }
        }
        tree.held = None;
        tree.loosen_batches(setback);
        tree.collect_garbage();
        Ok(tree)
    }

    /// What `node` has been from state `floor` on, newest first.
    fn versions(&self, node: NodeId, floor: u64) -> impl Iterator<Item = &Node> {
        let states = self.states.iter().rev().take_while(move |state| state.number >= floor);
        states.filter_map(move |state| state.tree.nodes.get(&node))
    }

    fn complain(&self, node: NodeId, path: &str, floor: u64, found: &Node) -> String {
        if self.versions(node, 0).any(|version| version.body == found.body) {
            return format!("/{path} has contents older than those that were promised");
        }
        let versions =
            self.versions(node, floor).filter_map(|version| version.contents().zip(found.contents()));
        let mut differences: Vec<_> = versions.map(|(version, found)| version.difference(found)).collect();
        differences.dedup();
        format!(
            "/{path} has contents that are not allowed; against each, newest first: {}",
            differences.join("; ")
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Operation;

    /// Runs `operations`, and returns the history and each state, the empty one first.
    fn run(operations: &[Operation]) -> (History, Vec<Tree>) {
        let mut history = History::new(Tree::new());
        let mut states = vec![Tree::new()];
        for (second, operation) in (1..).zip(operations) {
            let mut tree = history.current().clone();
            tree.apply(operation);
            states.push(tree.clone());
            history.push(tree, Duration::from_secs(second));
        }
        (history, states)
    }

    fn allowed(history: &History, states: &[Tree]) -> Vec<bool> {
        states.iter().map(|state| history.explain(state).is_ok()).collect()
    }

    #[test]
    fn an_fsync_rules_out_older_contents_and_a_missing_name() {
        let operations = [Operation::create("a"), Operation::write("a", 0, 10, 1), Operation::create("b")];
        let (mut history, states) = run(&operations);
        assert_eq!(allowed(&history, &states), [true; 4]);
        history.promise(states[1].find("a").unwrap());
        assert_eq!(allowed(&history, &states), [false, false, true, true]);
    }

    #[test]
    fn age_rules_out_older_states() {
        let (mut history, states) =
            run(&[Operation::create("a"), Operation::create("b"), Operation::create("c")]);
        history.promise_until(Duration::from_secs(2));
        assert_eq!(allowed(&history, &states), [false, false, true, true]);
    }

    #[test]
    fn half_a_write_and_a_gap_in_the_names_are_refused() {
        let (history, _) =
            run(&[Operation::create("a"), Operation::write("a", 0, 9000, 1), Operation::create("b")]);
        let (_, torn) = run(&[Operation::create("a"), Operation::write("a", 0, 4096, 1)]);
        let (_, gap) = run(&[Operation::create("b")]);
        assert!(history.explain(&torn[2]).is_err());
        assert!(history.explain(&gap[1]).is_err());
    }

    #[test]
    fn a_rename_cannot_overtake_the_data_that_it_was_ordered_after() {
        let rename = Operation::rename("a", "b");
        let (mut history, states) =
            run(&[Operation::create("a"), Operation::write("a", 0, 10, 1), rename.clone()]);
        let (_, empty) = run(&[Operation::create("a"), rename]);
        assert!(history.explain(&empty[2]).is_ok());
        history.order_after_contents(states[1].find("a").unwrap());
        assert!(history.explain(&empty[2]).is_err());
        assert_eq!(allowed(&history, &states), [true; 4]);
    }
}
