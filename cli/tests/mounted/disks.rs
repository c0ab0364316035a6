//! What tests do to the files in a pool and to the devices under it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::fixture::{MIB, Pool, eventually, has, is_root, noise, skip, succeed};

/// A directory of numbered files, whose contents follow from their paths.
pub(crate) struct Batch {
    name: &'static str,
    count: u64,
    file_bytes: u64,
}

impl Batch {
    pub(crate) fn write(pool: &Pool, name: &'static str, count: u64, file_bytes: u64) -> Self {
        let batch = Self { name, count, file_bytes };
        fs::create_dir_all(pool.path(name)).unwrap();
        (0..count).for_each(|index| fs::write(batch.path(pool, index), batch.contents(index)).unwrap());
        batch
    }

    pub(crate) fn path(&self, pool: &Pool, index: u64) -> PathBuf {
        pool.path(format!("{}/{index}", self.name))
    }

    pub(crate) fn contents(&self, index: u64) -> Vec<u8> {
        noise(
            self.name.bytes().fold(index, |seed, byte| seed.wrapping_mul(257).wrapping_add(byte.into())),
            self.file_bytes,
        )
    }

    /// The files that give EIO. Any other error, or a wrong byte, fails the test.
    #[track_caller]
    pub(crate) fn unreadable(&self, pool: &Pool) -> Vec<u64> {
        let fails = |&index: &u64| match fs::read(self.path(pool, index)) {
            Ok(found) => {
                assert!(found == self.contents(index), "{}/{index} has wrong bytes", self.name);
                false
            }
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(libc::EIO), "{}/{index}", self.name);
                true
            }
        };
        (0..self.count).filter(fails).collect()
    }

    #[track_caller]
    pub(crate) fn verify(&self, pool: &Pool) {
        assert_eq!(self.unreadable(pool), [0u64; 0], "in {}", self.name);
    }
}

/// Flips a bit in each block of `image` that starts as `block` does. There must be one.
pub(crate) fn flip_bit(image: &Path, block: &[u8]) {
    let image = File::options().read(true).write(true).open(image).unwrap();
    let (mut offset, mut flipped, mut head) = (0, 0, [0; 32]);
    while let Ok(data) = rustix::fs::seek(&image, rustix::fs::SeekFrom::Data(offset)) {
        image.read_exact_at(&mut head, data).unwrap();
        if block.starts_with(&head) {
            image.write_all_at(&[head[9] ^ 4], data + 9).unwrap();
            flipped += 1;
        }
        offset = data + 4096;
    }
    assert!(flipped > 0, "the block is not on that device");
}

/// Leaves an image with its size and nothing else.
pub(crate) fn blank(image: &Path) {
    let size = image.metadata().unwrap().len();
    File::create(image).unwrap().set_len(size).unwrap();
}

/// A counter of the first device of `tier`.
pub(crate) fn device_counter(pool: &Pool, tier: &str, counter: &str) -> u64 {
    let status = pool.json("status .");
    let device = status["devices"].as_array().unwrap().iter().find(|device| device["tier"] == tier).unwrap();
    device["stats"][counter].as_u64().unwrap()
}

/// Waits until no device has been used for two seconds.
pub(crate) fn await_silence(pool: &Pool) {
    let mut last = (serde_json::Value::Null, 0.0);
    eventually("the devices rest", || {
        let mut status = pool.json("status .");
        let (devices, now) = (status["devices"].take(), status["uptime_s"].as_f64().unwrap());
        if devices != last.0 {
            last = (devices, now);
        }
        now - last.1 > 2.0
    });
}

/// A loop device. The kernel frees it once it is dropped and closed.
pub(crate) struct LoopDevice(pub(crate) String);

impl LoopDevice {
    pub(crate) fn new(image: &Path, size_mib: u64, sector_bytes: u32) -> Option<Self> {
        File::create(image).unwrap().set_len(size_mib * MIB).unwrap();
        Self::on(image, &format!("--sector-size={sector_bytes}"))
    }

    /// On an image that exists, with one option of `losetup`.
    pub(crate) fn on(image: &Path, option: &str) -> Option<Self> {
        if !is_root() || !has("losetup") {
            return None;
        }
        if !Path::new("/dev/loop-control").exists() {
            return skip("it needs loop devices");
        }
        let mut losetup = Command::new("losetup");
        losetup.args(["--find", "--show", option]).arg(image);
        Some(Self(succeed(&mut losetup).trim().to_owned()))
    }

    pub(crate) fn set_rotating(&self, rotating: bool) {
        let flag = format!("/sys/block/{}/queue/rotational", self.0.trim_start_matches("/dev/"));
        fs::write(flag, if rotating { "1" } else { "0" }).unwrap();
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}
