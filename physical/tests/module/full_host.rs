//! Sparse images in small file systems that fill up. Only root can make those.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use loris_interface::{Device, DeviceKind, Error, FileType, LogChain, Module};
use loris_physical::{Access, FileDevice};
use tempfile::TempDir;

use crate::file_device::ALONE;
use crate::rig::{MIB, assert_sound, checkpoint, contents, file, format_on, pattern, put, reopen};
use crate::sparse::return_all;

/// A mounted file system of about 120 MiB.
struct Host(TempDir);

impl Host {
    fn mount(script: &str) -> Option<Self> {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let script = format!("mkdir host && truncate -s 130M disk && {script}");
        let output = Command::new("sh").args(["-c", &script]).current_dir(&folder).output().unwrap();
        if !output.status.success() {
            eprintln!("skipped, since `{script}` failed: {}", String::from_utf8_lossy(&output.stderr));
        }
        output.status.success().then(|| Self(folder))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join("host").join(name)
    }

    fn image(&self, name: &str, kind: DeviceKind) -> Arc<dyn Module> {
        format_on(Arc::new(FileDevice::create(self.path(name), 200 * MIB).unwrap()), kind)
    }

    fn open(&self, name: &str) -> Arc<dyn Module> {
        reopen(&Arc::new(FileDevice::open(self.path(name), Access::ReadWrite).unwrap()))
    }

    fn backed_bytes(&self, name: &str) -> u64 {
        fs::metadata(self.path(name)).unwrap().blocks() * 512
    }

    /// Takes the last byte, as another program might.
    fn fill(&self) {
        let mut other = File::options().create(true).append(true).open(self.path("other")).unwrap();
        for bytes in [1 << 20, 4096, 4096] {
            while other.write_all(&vec![1; bytes]).is_ok() {}
            other.sync_all().unwrap();
        }
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        _ = Command::new("umount").arg("--lazy").arg(self.path("")).status();
    }
}

const TAIL_BYTES: u64 = 8 * MIB;
const TMPFS: &str = "mount -t tmpfs -o size=120M none host";
const EXT4: &str = "mkfs.ext4 -q -m 0 -b 4096 disk && mount -o loop disk host";
/// Refuses direct I/O.
const BUFFERED: &str = "mkfs.ext4 -q -m 0 -b 4096 disk && mount -o loop,data=journal disk host";
/// Has no `fallocate`.
const EXT2: &str = "mkfs.ext2 -q -m 0 -b 4096 disk && mount -o loop disk host";

fn on_hosts(scripts: &[&str], test: impl Fn(&Host)) {
    let _alone = ALONE.lock();
    for script in scripts {
        println!("on `{script}`");
        Host::mount(script).inspect(&test);
    }
}

#[test]
fn what_was_secured_is_written_after_another_program_has_filled_the_host() {
    on_hosts(&[TMPFS, EXT4, BUFFERED], |host| {
        let modules = [host.image("ssd", DeviceKind::Ssd), host.image("hdd", DeviceKind::Hdd)];
        let data = pattern(1, 20 << 20);
        modules.iter().for_each(|module| module.secure(21 * MIB).unwrap());
        let rooms = modules.each_ref().map(|module| module.host_space().unwrap());
        assert!(rooms[0].host == rooms[1].host && rooms.iter().all(|room| room.secured_bytes >= 21 * MIB));
        host.fill();
        std::thread::scope(|scope| {
            for module in &modules {
                scope.spawn(|| {
                    put(&**module, file(1), FileType::Data, &data);
                    checkpoint(&**module);
                    module.log_append(LogChain(1), &[1; 100_000]).unwrap();
                });
            }
        });
        for module in &modules {
            assert!(matches!(module.secure(16 * MIB), Err(Error::NoSpace)));
            assert!(contents(&**module, file(1)) == data);
            assert_sound(&**module);
        }
    });
}

#[test]
fn deleting_works_in_a_full_host_and_makes_room_there() {
    on_hosts(&[TMPFS, EXT4, BUFFERED], |host| {
        let module = host.image("image", DeviceKind::Hdd);
        (0..30).for_each(|number| put(&*module, file(number), FileType::Data, &pattern(number, 1 << 20)));
        checkpoint(&*module);
        for number in 0..30 {
            host.fill();
            module.delete(file(number)).unwrap();
            module.log_append(LogChain(number.into()), b"deleted").unwrap();
            checkpoint(&*module);
        }
        host.fill();
        assert!(matches!(module.secure(0), Err(Error::NoSpace)));
        return_all(&*module);
        assert!(module.host_space().unwrap().free_bytes > 20 * MIB);
        module.secure(12 * MIB).unwrap();
        assert_sound(&*module);
    });
}

#[test]
fn a_writer_that_secures_first_is_refused_only_when_the_host_is_nearly_full() {
    on_hosts(&[TMPFS, EXT4, EXT2], |host| {
        let module = host.image("image", DeviceKind::Hdd);
        let mut count = 0;
        while module.secure(MIB).is_ok() {
            put(&*module, file(count), FileType::Data, &pattern(count, 1 << 20));
            count += 1;
        }
        checkpoint(&*module);
        assert!(count > 65 && module.host_space().unwrap().free_bytes < 18 * MIB, "{count}");

        // These are freed, and the process ends before it has told the host.
        (1..count).for_each(|number| module.delete(file(number)).unwrap());
        checkpoint(&*module);
        drop(module);
        host.fill();
        let module = host.open("image");
        return_all(&*module);
        assert!(host.backed_bytes("image") < TAIL_BYTES + 4 * MIB);
        module.secure(40 * MIB).unwrap();
        assert_sound(&*module);
    });
}

#[test]
fn secured_room_goes_back_when_it_is_no_longer_asked_for() {
    on_hosts(&[TMPFS], |host| {
        let module = host.image("image", DeviceKind::Ssd);
        checkpoint(&*module);
        let secured_bytes = || module.host_space().unwrap().secured_bytes;
        module.secure(30 * MIB).unwrap();
        assert!(module.secure(u64::MAX).is_err() && secured_bytes() >= 30 * MIB);
        return_all(&*module);
        assert!(secured_bytes() == 0 && module.host_space().unwrap().free_bytes > 100 * MIB - TAIL_BYTES);

        module.secure(30 * MIB).and_then(|()| module.secure(MIB)).unwrap();
        let start = Instant::now();
        while secured_bytes() != MIB {
            assert!(start.elapsed() < Duration::from_secs(60) && secured_bytes() > MIB);
            _ = module.step().unwrap();
            std::thread::park_timeout(Duration::from_millis(50));
        }
        assert_eq!(fs::read_dir(host.path("")).unwrap().count(), 1);
    });
}

#[test]
fn a_fully_allocated_image_has_no_reserve_until_it_has_a_hole() {
    on_hosts(&[TMPFS], |host| {
        fs::write(host.path("image"), vec![0; 16 << 20]).unwrap();
        let device = Arc::new(FileDevice::open(host.path("image"), Access::ReadWrite).unwrap());
        let module = format_on(device.clone(), DeviceKind::Hdd);
        put(&*module, file(1), FileType::Data, &pattern(1, 2 << 20));
        module.delete(file(1)).unwrap();
        checkpoint(&*module);
        return_all(&*module);
        assert_eq!((module.host_space(), host.backed_bytes("image")), (None, 16 * MIB));

        device.discard(8 * MIB..9 * MIB).unwrap();
        assert!(device.host_space().is_some());
        assert_eq!(FileDevice::open(host.path("image"), Access::Peek).unwrap().host_space(), None);
    });
}
