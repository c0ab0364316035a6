//! Images on real file systems, and loop devices where this process may make them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use loris_interface::conformance::Random;
use loris_interface::{Device, DeviceKind, FileType, LogChain};
use loris_physical::{Access, FileDevice, OpenError};
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::rig::{BLOCK, MIB, assert_sound, checkpoint, contents, file, format_on, pattern, put, reopen};

/// Held by each test that starts processes or opens an image again, because a process that is
/// starting holds the locks of all open images for a moment.
pub(crate) static ALONE: Mutex<()> = Mutex::new(());

fn image(parent: &str) -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir_in(parent).unwrap();
    let path = folder.path().join("image");
    FileDevice::create(&path, 16 * MIB).unwrap();
    (folder, path)
}

fn assert_exclusive(path: &Path) {
    let held = FileDevice::open(path, Access::ReadWrite).unwrap();
    for access in [Access::ReadWrite, Access::ReadOnly] {
        assert!(matches!(FileDevice::open(path, access), Err(OpenError::InUse { .. })));
    }
    let peek = FileDevice::open(path, Access::Peek).unwrap();
    assert!(peek.write(0, &[0; BLOCK]).is_err() && peek.read(0, &mut [0; BLOCK]).is_ok());
    assert_eq!((held.size_bytes(), peek.size_bytes()), (16 * MIB, 16 * MIB));
}

/// Overlapping writes of every kind, read back at once into buffers of every alignment.
fn assert_ordered(path: &Path) {
    let device = FileDevice::open(path, Access::ReadWrite).unwrap();
    let (mut random, mut expected) = (Random::new(1), vec![0; 16 << 20]);
    for round in 0..300 {
        let (start, blocks) =
            (random.below(400) as usize * BLOCK, if round % 40 == 0 { 300 } else { 1 + round % 9 });
        let data = pattern(round as u64, blocks * BLOCK);
        match round % 60 {
            7 => device.write_and_flush(start as u64, &data).unwrap(),
            8 => device.flush().and_then(|()| device.write_and_flush(start as u64, &data)).unwrap(),
            _ => device.write(start as u64, &data).unwrap(),
        }
        expected[start..][..data.len()].copy_from_slice(&data);
        if round % 5 == 0 {
            let buffer = &mut vec![0; data.len() + BLOCK][random.below(2) as usize * round..][..data.len()];
            device.read(start as u64, buffer).unwrap();
            assert!(*buffer == *data);
        }
    }
    assert!(device.read(16 * MIB, &mut [0; BLOCK]).is_err() && device.write(1, &[0; BLOCK]).is_err());
    drop(device);
    let mut found = vec![1; expected.len()];
    FileDevice::open(path, Access::ReadOnly).unwrap().read(0, &mut found).unwrap();
    assert!(found == expected);
}

fn assert_holds_a_module(path: &Path) {
    let module = format_on(Arc::new(FileDevice::open(path, Access::ReadWrite).unwrap()), DeviceKind::Ssd);
    put(&*module, file(1), FileType::Data, &pattern(1, 3 << 20));
    checkpoint(&*module);
    module.log_append(LogChain(1), b"record").unwrap();
    drop(module);
    let module = reopen(&Arc::new(FileDevice::open(path, Access::ReadOnly).unwrap()));
    assert!(contents(&*module, file(1)) == pattern(1, 3 << 20));
    assert_eq!(crate::log::replay(&*module, 1).0, [b"record"]);
    assert_sound(&*module);
}

fn assert_works(path: &Path, image: &Path) {
    assert_exclusive(path);
    assert_ordered(path);
    assert_holds_a_module(path);
    FileDevice::open(path, Access::ReadWrite).unwrap().discard(0..16 * MIB).unwrap();
    assert!(fs::metadata(image).unwrap().blocks() * 512 < MIB);
}

/// A loop device over an image of this test's own.
struct Loop(String);

impl Drop for Loop {
    fn drop(&mut self) {
        _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

#[test]
fn images_and_block_devices_are_exclusive_ordered_and_discard() {
    let _alone = ALONE.lock();
    for parent in [env!("CARGO_TARGET_TMPDIR"), "/dev/shm"].into_iter().filter(|it| Path::new(it).is_dir()) {
        let (folder, path) = image(parent);
        assert!(matches!(FileDevice::create(&path, MIB), Err(OpenError::Io { .. })));
        assert!(matches!(FileDevice::open(folder.path(), Access::Peek), Err(OpenError::NotADevice { .. })));
        assert!(FileDevice::create(folder.path().join("vast"), u64::MAX).is_err());
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
        assert_eq!(FileDevice::open(&path, Access::Peek).unwrap().is_rotational(), None);
        assert_works(&path, &path);
    }
    for sector_bytes in ["512", "4096"] {
        let (_folder, path) = image(env!("CARGO_TARGET_TMPDIR"));
        let attached = Command::new("losetup")
            .args(["--find", "--show", "--sector-size", sector_bytes])
            .arg(&path)
            .output();
        let Some(attached) = attached.ok().filter(|output| output.status.success()) else {
            return eprintln!("no loop device can be made, so block devices were not tested");
        };
        let device = Loop(String::from_utf8(attached.stdout).unwrap().trim().to_owned());
        assert!(FileDevice::open(&device.0, Access::Peek).unwrap().is_rotational().is_some());
        assert_works(Path::new(&device.0), &path);
    }
}
