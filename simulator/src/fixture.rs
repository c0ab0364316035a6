//! Pools that earlier versions wrote, as a start for a simulation.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use flate2::read::GzDecoder;
use loris_interface::Device;
use loris_naming::Inode;
use loris_stack::Stack;
use parking_lot::Mutex;

use crate::cover::{Cover, redundancy_of};
use crate::model::{Batch, Tree};
use crate::observe::observe;
use crate::{Cuts, Image, Rack, Setup, Shape, Simulation, census};

/// Unpacking takes longer than a small run does.
static UNPACKED: Mutex<BTreeMap<PathBuf, Image>> = Mutex::new(BTreeMap::new());

/// One directory under `simulator/fixtures/`, which is read from where this crate was built.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fixture(pub &'static str);

impl Fixture {
    /// Sound pools of format 1.
    pub const SOUND: [Self; 2] = [Self("1"), Self("1-parity-2")];
    /// Pools of format 1 that the version which wrote them could not go on with.
    pub const WEDGED: [Self; 4] = [
        Self("1-snapshots-fill-ssd"),
        Self("1-full-then-new-disk"),
        Self("1-mirror-in-full-pool"),
        Self("1-metadata-spilled"),
    ];

    /// A new rack with its devices.
    pub fn rack(self, seed: u64) -> Result<Rack, String> {
        let load = || -> io::Result<Rack> {
            let entries = fs::read_dir(self.directory())?.map(|entry| Ok(entry?.file_name()));
            let mut files = entries.collect::<io::Result<Vec<_>>>()?;
            files.sort();
            let rack = Rack::new(seed);
            for file in files {
                if let Some(name) = file.to_string_lossy().strip_suffix(".img.gz") {
                    rack.insert(name, unpack(&self.directory().join(&file))?);
                }
            }
            Ok(rack)
        };
        load().map_err(|error| format!("{}: {error}", self.directory().display()))
    }

    /// Reads all of `stack`, which must have every batch that the fixture lists, whole.
    pub fn verify(self, stack: &Stack) -> Result<(), String> {
        self.read(stack).map(drop)
    }

    fn directory(self) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(self.0)
    }

    fn read(self, stack: &Stack) -> Result<Tree, String> {
        let mut tree = observe(stack)?;
        let ids: BTreeMap<_, _> = tree.nodes.iter().map(|(id, node)| (node.real(), *id)).collect();
        let volumes = stack.pool().volumes().map_err(|error| error.to_string())?;
        for node in tree.nodes.values_mut() {
            let id = node.real().volume();
            node.volume = ids[&Inode::top(id)];
            // In a read-only pool a refused change does not tell a snapshot.
            node.frozen = volumes.iter().any(|volume| volume.id == id && volume.snapshot);
        }
        let list = match fs::read_to_string(self.directory().join("batches.txt")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
            list => list,
        };
        for line in list.map_err(|error| format!("{}: batches.txt: {error}", self.0))?.lines() {
            let (path, batch) = parse(line).ok_or_else(|| format!("{}: {line:?} is no batch", self.0))?;
            let id = tree.find(path).ok_or_else(|| format!("/{path} is missing"))?;
            tree.node_mut(id).batch = Some(batch);
        }
        let in_batch = census::read_all(stack, &mut tree)?.first().map(|(id, _)| *id);
        match in_batch.or(tree.nodes.iter().find(|(_, node)| node.lost).map(|(id, _)| *id)) {
            Some(id) => Err(format!("/{} has lost data", tree.path_of(id))),
            None => Ok(tree),
        }
    }
}

/// Reads `PATH LEAST MOST sparse`, or `PATH LEAST MOST files NAME_BYTES FILE_BYTES`.
fn parse(line: &str) -> Option<(&str, Batch)> {
    let words: Vec<_> = line.split(' ').collect();
    let (&[path, least, most], shape) = words.split_first_chunk()?;
    let shape = match shape {
        ["sparse"] => Shape::Sparse { fsync_every: 1 },
        ["files", name, file] => {
            Shape::Files { name_bytes: name.parse().ok()?, file_bytes: file.parse().ok()? }
        }
        _ => return None,
    };
    let (least, most) = (least.parse().ok()?, most.parse().ok()?);
    // Some of a sparse file may be in the log alone.
    let synced = if matches!(shape, Shape::Sparse { .. }) { 0 } else { least };
    Some((path, Batch { shape, tag: 0, least, most, synced }))
}

fn unpack(path: &Path) -> io::Result<Image> {
    if let Some(image) = UNPACKED.lock().get(path) {
        return Ok(image.clone());
    }
    let mut bytes = Vec::new();
    GzDecoder::new(fs::File::open(path)?).read_to_end(&mut bytes)?;
    let image = Image::from_bytes(&bytes);
    UNPACKED.lock().insert(path.to_owned(), image.clone());
    Ok(image)
}

impl Simulation {
    /// Learns what `fixture` holds from a read-only open, and then mounts it writable, with `cuts`.
    /// The devices, policy and redundancy of `setup` give way to those of the fixture.
    pub fn from_fixture(mut setup: Setup, fixture: Fixture, cuts: Cuts) -> Result<Self, String> {
        let rack = fixture.rack(setup.options.seed)?;
        let mut options = setup.options.clone();
        options.read_only = true;
        let devices = rack.devices().into_iter().map(|device| device as Arc<dyn Device>).collect();
        let stack = Stack::open(devices, &options)
            .map_err(|error| format!("the pool does not open read-only: {error}"))?;
        let tree = fixture.read(&stack)?;
        if rack.requests() > 0 {
            return Err("a read-only open wrote to it".to_owned());
        }
        setup.redundancy = redundancy_of(&stack, Inode::ROOT)?;
        let cover = Cover::of_old_pool(setup.redundancy);
        let mut simulation = Self::of(setup, rack, stack, tree, cover);
        simulation.cut(cuts);
        simulation.mount()?;
        simulation.examine_cuts()?;
        Ok(simulation)
    }
}
