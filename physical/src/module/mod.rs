//! One open device.

mod attributes;
mod census;
mod changes;
mod check;
mod checkpoint;
mod contents;
mod difference;
mod forest;
mod gaps;
mod heal;
mod lookup;
mod recount;
mod repair;
mod replace;
mod room;
mod scrub;
mod scrub_tree;
mod sharing;
mod traits;
mod upkeep;
mod volumes;

#[cfg(test)]
mod flagged;
#[cfg(test)]
mod planted;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use checkpoint::Checkpoints;
use forest::Forest;
use loris_interface::{Clock, Error, FileId, FileType, Generation, Identity, ModuleSpace, Result, VolumeId};
use parking_lot::{Mutex, RwLock};
use recount::LastPrepared;
use upkeep::Activity;

use crate::Options;
use crate::disk::{Disk, Sight};
use crate::layout::Layout;
use crate::log::Log;
use crate::space::{Claim, Roots, Space, Verified};
use crate::superblock::{Superblock, VERSION};
use crate::tree::{Child, Editor, Node, Nodes, Pointer, View};

pub(crate) struct Physical {
    identity: Identity,
    clock: Arc<dyn Clock>,
    disk: Arc<Disk>,
    nodes: Arc<Nodes>,
    last_prepared: Arc<LastPrepared>,
    log: Log,
    checkpoint: Mutex<Checkpoints>,
    /// Holds the generation that changes now belong to.
    gate: RwLock<Generation>,
    space: Mutex<Space>,
    forest: RwLock<Forest>,
    /// Copies of what `space` knows, for those who must not wait for it.
    report: Mutex<ModuleSpace>,
    changed_bytes: AtomicU64,
    /// The catalog may hold a grave.
    has_graves: AtomicBool,
    activity: Mutex<Activity>,
    /// The cursor that the last step of a scrub returned. `verified` holds only for a step from there.
    scrub: Mutex<Option<Vec<u8>>>,
    verified: Arc<Mutex<Verified>>,
}

impl From<FileType> for Claim {
    fn from(file_type: FileType) -> Self {
        match file_type {
            FileType::Data => Self::Data,
            FileType::Metadata => Self::Metadata,
        }
    }
}

impl Physical {
    pub(crate) fn format(disk: Arc<Disk>, identity: Identity, options: &Options) -> Result<Self> {
        let (blocks, catalog, space) = (disk.blocks, Pointer::default(), Roots::default());
        let blank = Superblock {
            version: VERSION,
            identity,
            blocks,
            generation: Generation(0),
            catalog,
            space,
            label: Vec::new(),
        };
        let module = Self::open(disk, blank, options);
        module.edit(|editor, forest| {
            forest.catalog = editor.plant(Node::default());
            Ok(())
        })?;
        module.take_checkpoint()?;
        Ok(module)
    }

    /// Reads nothing: every structure is paged in when it is first needed.
    pub(crate) fn open(disk: Arc<Disk>, superblock: Superblock, options: &Options) -> Self {
        let identity = superblock.identity;
        let layout = Layout::new(superblock.blocks, identity.kind);
        let nodes = Arc::new(Nodes::new(Arc::clone(&disk), options.node_cache_bytes));
        let last_prepared =
            Arc::new(LastPrepared::new(Arc::clone(&nodes), layout.area(), superblock.catalog));
        let space = Space::new(&disk, &layout, superblock.space, last_prepared.clone());
        Self {
            identity,
            clock: Arc::clone(&options.clock),
            nodes,
            last_prepared,
            scrub: Mutex::default(),
            verified: Arc::clone(&space.verified),
            log: Log::new(Arc::clone(&disk), identity.device, layout.log),
            disk,
            gate: RwLock::new(Generation(superblock.generation.0 + 1)),
            forest: RwLock::new(Forest::new(Child::Stored(superblock.catalog))),
            checkpoint: Mutex::new(Checkpoints::new(superblock)),
            report: Mutex::new(space.report()),
            space: Mutex::new(space),
            changed_bytes: AtomicU64::new(0),
            has_graves: AtomicBool::new(true),
            activity: Mutex::default(),
        }
    }

    /// Runs `look` on a volume's tree, or on the catalog, with no lock held. If it fails, a change
    /// may have freed blocks under it, so it runs again with changes held off.
    fn observe<T>(
        &self,
        volume: Option<VolumeId>,
        mut look: impl FnMut(&View<'_>) -> Result<T>,
    ) -> Result<T> {
        let start = self.forest.read().start(volume);
        match start.view(&self.nodes, Sight::Hopeful).and_then(|view| look(&view)) {
            Err(Error::Damaged { .. } | Error::Io { .. }) => {
                let forest = self.forest.read();
                look(&forest.start(volume).view(&self.nodes, Sight::Certain)?)
            }
            outcome => outcome,
        }
    }

    /// The same for one file, which does not exist if its volume does not.
    fn observe_file<T>(&self, file: FileId, look: impl FnMut(&View<'_>) -> Result<T>) -> Result<T> {
        match self.observe(Some(file.volume), look) {
            Err(Error::NoVolume(_)) => Err(Error::NoFile(file)),
            outcome => outcome,
        }
    }

    /// Runs `work` with the space to itself, unless the module has failed.
    fn with_space<T>(&self, work: impl FnOnce(&mut Space) -> Result<T>) -> Result<T> {
        let mut space = self.space.lock();
        self.disk.check_running()?;
        let outcome = work(&mut space);
        self.publish(&space);
        self.disk.check_running().and(outcome)
    }

    fn editor<'a>(&'a self, space: &'a mut Space) -> Result<Editor<'a>> {
        space.load_vital_pages()?;
        Ok(Editor { nodes: &self.nodes, space, doomed: Vec::new() })
    }

    /// Runs `change` as one step that no reader sees half of, and then frees what it cut off.
    fn edit<T>(&self, change: impl FnOnce(&mut Editor<'_>, &mut Forest) -> Result<T>) -> Result<T> {
        self.with_space(|space| {
            let mut editor = self.editor(space)?;
            let outcome = change(&mut editor, &mut self.forest.write());
            self.dispose(&mut editor);
            outcome
        })
    }

    /// For a mere look at the tables, which changes them only if it recovers a lost page.
    fn publish_recovery(&self, space: &Space) {
        if space.changed_bytes() != self.changed_bytes.load(Relaxed) {
            self.publish(space);
        }
    }

    fn publish(&self, space: &Space) {
        *self.report.lock() = space.report();
        self.changed_bytes.store(space.changed_bytes(), Relaxed);
        if space.has_discards() {
            self.activity.lock().note_change(self.clock.now());
        }
    }
}
