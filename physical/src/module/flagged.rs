//! Extents with flags, as a later Loris might write them.

use loris_interface::{BLOCK_BYTES, Files};

use super::Physical;
use super::planted::{FIRST, SECOND, assert_found, extent, overwrite};
use crate::BLOCK;
use crate::items::Extent;

const FLAGS: u16 = 0x8001;

/// Flags the last two of the first file's four blocks.
fn flag(module: &Physical) {
    let whole = extent(module, FIRST);
    for part in [Extent { flags: FLAGS, ..whole.clip(&(2..4)) }, whole.clip(&(0..2))] {
        overwrite(module, part.items(FIRST.number).next().unwrap());
    }
}

#[test]
fn an_unknown_flag_fails_the_reads_of_its_extent_and_no_others() {
    assert_found("unknown flags", |module| {
        flag(module);
        let error = module.read(FIRST, 0, &mut [0; 4 * BLOCK]).unwrap_err().to_string();
        assert!(error.contains("unknown flags (0x8001): upgrade Loris"), "{error}");
        assert!(module.write(FIRST, 3 * BLOCK_BYTES + 1, b"part of a block").is_err());
        assert_eq!(module.read(FIRST, 0, &mut [0; 2 * BLOCK]).unwrap(), 2 * BLOCK);
    });
}

#[test]
fn flags_outlast_cuts_and_clones_and_keep_extents_apart() {
    assert_found("unknown flags", |module| {
        flag(module);
        module.truncate(FIRST, 3 * BLOCK_BYTES).unwrap();
        module.truncate(SECOND, 0).unwrap();
        module.clone_range(FIRST, 0..2 * BLOCK_BYTES, SECOND, 0).unwrap();
        module.clone_range(FIRST, 2 * BLOCK_BYTES..3 * BLOCK_BYTES, SECOND, 2 * BLOCK_BYTES).unwrap();
        for file in [FIRST, SECOND] {
            let runs =
                module.observe_file(file, |view| view.runs(file.number, &view.inode(file)?, 0..4)).unwrap();
            let found: Vec<_> = runs.iter().map(|run| (run.start..run.end(), run.flags)).collect();
            assert_eq!(found, [(0..2, 0), (2..3, FLAGS)]);
            assert_eq!(runs[0].places.skip(2), runs[1].places);
        }
    });
}
