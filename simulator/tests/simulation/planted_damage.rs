//! Each kind of damage is planted below the layer that must notice it, and is reported and repaired.

use std::sync::Arc;

use loris_cache::{Cache, CacheOptions};
use loris_interface::{
    DeviceId, DeviceKind, FileId, FileType, Files, Hint, Identity, Module, NewFile, PoolId, Transactions,
    VolumeId,
};
use loris_logical::{Pool, PoolOptions, Redundancy};
use loris_naming::{Caller, Inode, Naming};
use loris_simulator::{Image, Operation, Rack};
use loris_stack::unwatched;

use crate::corruption::repair::repaired;
use crate::scene::*;

/// A stack assembled by hand, so that each layer can be reached.
struct Layers {
    rack: Rack,
    hdd: Arc<dyn Module>,
    cache: Arc<Cache>,
    naming: Naming,
}

impl Layers {
    /// Holds `directory/file` on the HDD, and `twice`, which has another name.
    fn new() -> Self {
        let (rack, options) = (Rack::new(0), options());
        let [ssd, hdd] =
            [("ssd0", DeviceKind::Ssd, 1), ("hdd0", DeviceKind::Hdd, 2)].map(|(name, kind, id)| {
                let identity = Identity { pool: PoolId(1), device: DeviceId(id), kind };
                loris_physical::format(
                    rack.insert(name, Image::blank(SMALL)),
                    identity,
                    options.clock.clone(),
                )
                .unwrap()
            });
        let tiers = vec![("ssd".to_owned(), vec![ssd]), ("hdd".to_owned(), vec![hdd.clone()])];
        let pool_options = PoolOptions::new(options.clock.clone(), options.registry);
        let pool = Arc::new(Pool::format(tiers, "hdd-only", Redundancy::Single, pool_options).unwrap());
        let cache = Arc::new(Cache::open(pool, options.clock.clone(), CacheOptions::new(MIB)).unwrap());
        let naming = Naming::format(cache.clone(), options.clock, &Caller::ROOT).unwrap();

        let directory = naming.mkdir(Inode::ROOT, b"directory", 0o755, &Caller::ROOT).unwrap().inode;
        let file = naming.create(directory, b"file", 0o644, &Caller::ROOT).unwrap().inode;
        naming.write(file, 0, &Operation::pattern(1, 0, 100_000)).unwrap();
        let twice = naming.create(Inode::ROOT, b"twice", 0o644, &Caller::ROOT).unwrap().inode;
        naming.link(twice, Inode::ROOT, b"again").unwrap();
        naming.sync_all().unwrap();
        assert_eq!(problems(&rack.cut().restore_flushed(0)), [""; 0]);
        Self { rack, hdd, cache, naming }
    }

    fn id(&self, path: &str) -> FileId {
        self.naming.resolve(path).unwrap().file()
    }

    /// The physical file that holds the data of `directory/file`.
    fn physical_file(&self) -> FileId {
        let files = self.hdd.list(FileId::default(), 1000).unwrap();
        files.into_iter().find(|(_, file_type)| *file_type == FileType::Data).unwrap().0
    }

    /// Commits the damage, and expects check to report it in a message with any of `words`, and
    /// a repair to mend it.
    fn expect(&self, words: &[&str]) {
        self.naming.mkdir(Inode::ROOT, b"so that there is a change to commit", 0o755, &Caller::ROOT).unwrap();
        self.cache.sync_all().unwrap();
        let rack = self.rack.cut().restore_flushed(0);
        let problems = problems(&rack);
        let found = problems.iter().any(|problem| words.iter().any(|word| problem.contains(word)));
        assert!(found, "no mention of {words:?} in {problems:#?}");
        assert_eq!(rack.requests(), 0, "check wrote to a device");
        let report = repaired(&rack);
        assert!(!(report.lost.is_empty() && report.mended.is_empty()), "the repair did not say what it did");
        // The file is whole under its name, or is said to be lost.
        let (stack, mut contents) = (open_without(&rack, &[]).unwrap(), vec![0; 100_000]);
        let is_lost = report.lost.iter().any(|loss| loss.path.as_deref() == Some("directory/file".as_ref()));
        let read = stack
            .naming()
            .resolve("directory/file")
            .and_then(|file| stack.naming().read(file, 0, &mut contents));
        assert!(if is_lost { read.is_err() } else { contents == Operation::pattern(1, 0, 100_000) });
    }
}

#[test]
fn a_bad_checksum_is_reported_by_check_and_by_scrub() {
    let layers = Layers::new();
    corrupt(&layers.rack, "hdd0", 1);
    layers.expect(&["checksum", "damaged"]);
    let stack = open_without(&layers.rack.cut().restore_flushed(0), &[]).unwrap();
    assert_eq!(stack.scrub(None, &mut unwatched).unwrap().damaged_files, [layers.id("directory/file")]);
}

#[test]
fn a_copy_that_is_gone_is_reported() {
    let layers = Layers::new();
    layers.hdd.delete(layers.physical_file()).unwrap();
    layers.expect(&["hdd0"]);
}

#[test]
fn a_copy_with_a_hole_is_reported() {
    let layers = Layers::new();
    layers.hdd.punch(layers.physical_file(), 8192..16384).unwrap();
    layers.expect(&["hdd0"]);
}

#[test]
fn a_physical_file_that_no_placement_names_is_reported() {
    let layers = Layers::new();
    let mut stray = layers.physical_file();
    stray.number.0 += 1 << 20;
    layers.hdd.create(stray, &NewFile::new(FileType::Data)).unwrap();
    layers.hdd.write(stray, 0, &[1; 8192]).unwrap();
    layers.expect(&["hdd0"]);
}

#[test]
fn an_entry_whose_file_is_gone_is_reported() {
    let layers = Layers::new();
    layers.cache.delete(layers.id("directory/file")).unwrap();
    layers.expect(&["does not exist"]);
}

#[test]
fn a_file_that_no_directory_names_is_reported() {
    let layers = Layers::new();
    let stray = layers.cache.next_file(VolumeId::FIRST).unwrap();
    layers.cache.create(stray, &NewFile::new(FileType::Data)).unwrap();
    layers.expect(&[&format!("inode {}", Inode::from(stray))]);
}

#[test]
fn a_directory_of_garbage_is_reported() {
    let layers = Layers::new();
    let directory = layers.id("directory");
    layers.cache.write(directory, 0, &[0xee; 64]).unwrap();
    layers.expect(&[&format!("inode {}", Inode::from(directory))]);
}

#[test]
fn a_wrong_link_count_is_reported() {
    let layers = Layers::new();
    let (twice, once) = (layers.id("twice"), layers.id("directory/file"));
    for key in layers.cache.attribute_keys(twice, b"").unwrap().iter().filter(|key| *key != Hint::KEY) {
        layers
            .cache
            .set_attribute(once, key, layers.cache.attribute(twice, key).unwrap().as_deref())
            .unwrap();
    }
    layers.expect(&["link count"]);
}
