//! The requests that a device sees.

use std::ops::Range;
use std::time::Duration;

use loris_interface::conformance::Random;
use loris_interface::{Device, DeviceKind, FileType, Module, Progress};

use crate::rig::{
    BLOCK, MIB, assert_sound, checkpoint, contents, file, fresh, options, pattern, put, reopen, reopen_with,
};
use crate::spy::{Request, Spy, written_blocks};

fn reads(spy: &Spy) -> Vec<Range<u64>> {
    let range = |request| if let Request::Read(range) = request { Some(range) } else { None };
    spy.take().into_iter().filter_map(range).collect()
}

#[test]
fn small_files_that_are_written_together_go_out_in_long_requests() {
    for file_type in [FileType::Data, FileType::Metadata] {
        let (spy, module) = Spy::formatted(1024 * MIB, DeviceKind::Hdd);
        (0..512).for_each(|number| put(&*module, file(number), file_type, &pattern(number, 2 * BLOCK)));
        checkpoint(&*module);
        let length =
            |request| if let Request::Write(_, data) = request { Some(data.len() as u64) } else { None };
        let lengths: Vec<u64> = spy.take().into_iter().filter_map(length).collect();
        let long = lengths.iter().filter(|&&length| length == MIB).count();
        assert_eq!(long, if file_type == FileType::Data { 4 } else { 8 });
        assert!(lengths.len() - long <= 8, "{lengths:?}");
    }
}

#[test]
fn a_tiny_file_takes_no_block_but_counts_as_one_and_zeros_stay_data() {
    let (spy, module) = Spy::formatted(8 * MIB, DeviceKind::Ssd);
    let mut padded = pattern(1, 1100);
    padded.resize(BLOCK, 0);
    put(&*module, file(1), FileType::Data, &padded);
    put(&*module, file(2), FileType::Data, &[0; BLOCK]);
    checkpoint(&*module);
    assert!(written_blocks(&spy.take()).all(|(_, block)| block != padded && block != [0; BLOCK]));
    let module = reopen(&spy);
    assert_eq!(contents(&*module, file(1)), padded);
    for file in [file(1), file(2)] {
        assert_eq!(module.stat(file).unwrap().allocated_bytes, BLOCK as u64);
        assert_eq!(module.next_data(file, 0..MIB).unwrap(), Some(0..BLOCK as u64));
    }
}

#[test]
fn a_cold_read_takes_about_one_request_whatever_its_length() {
    let (spy, module) = Spy::formatted(128 * MIB, DeviceKind::Ssd);
    put(&*module, file(1), FileType::Data, b"");
    (0..32).for_each(|index| module.write(file(1), index * MIB, &pattern(index, 1 << 20)).unwrap());
    checkpoint(&*module);
    let (module, mut random) = (reopen(&spy), Random::new(1));
    spy.take();
    for _ in 0..500 {
        module.read(file(1), random.below(8192) * BLOCK as u64, &mut [0; BLOCK]).unwrap();
    }
    assert!(reads(&spy).len() < 520);
    module.read(file(1), 3 * MIB, &mut vec![0; 8 << 20]).unwrap();
    assert!(matches!(&reads(&spy)[..], [only] if only.end - only.start == 8 * MIB));
}

#[test]
fn a_sparse_16_tib_device_is_formatted_and_opened_with_little_io() {
    let (device, module) = fresh(16 << 40, DeviceKind::Hdd);
    put(&*module, file(1), FileType::Data, &pattern(1, 3 * BLOCK));
    module.clone_volume(file(1).volume, loris_interface::VolumeId(1)).unwrap();
    checkpoint(&*module);
    let module = reopen(&device);
    assert!(module.space().free_bytes > (16 << 40) / 100 * 98);
    assert_sound(&*module);
    assert!(device.stats().written_bytes < 2 * MIB && device.stats().read_bytes < MIB);
}

#[test]
fn an_ssd_discards_only_released_blocks_and_only_when_it_is_idle() {
    let (spy, module) = Spy::formatted(64 * MIB, DeviceKind::Ssd);
    (0..64).for_each(|number| put(&*module, file(number), FileType::Data, &pattern(number, 16 * BLOCK)));
    checkpoint(&*module);
    let options = options();
    let module = reopen_with(spy.clone(), &options);
    let discarded_after = |seconds| {
        options.clock.sleep(Duration::from_secs(seconds));
        while module.step().unwrap() == Progress::Worked {}
        let length = |request| {
            if let Request::Discard(range) = request { Some(range.end - range.start) } else { None }
        };
        spy.take().into_iter().filter_map(length).collect::<Vec<u64>>()
    };
    (0..48).for_each(|number| module.delete(file(number)).unwrap());
    module.prepare().unwrap();
    module.commit(b"").unwrap();
    assert_eq!(discarded_after(100), []);
    module.release();
    assert_eq!(discarded_after(1), []);
    assert_eq!(discarded_after(2), [3 * MIB]);
    assert_eq!(discarded_after(100), []);
    assert_sound(&*module);
}

/// The device requests that it takes to read every file, beyond one for each.
fn extra_requests(spy: &Spy, module: &dyn Module, files: u64) -> u64 {
    spy.take();
    (0..files).for_each(|number| drop(contents(module, file(number))));
    (reads(spy).len() as u64).saturating_sub(files)
}

#[test]
fn files_stay_in_few_pieces_and_long_runs_survive_on_a_disk_that_is_kept_85_percent_full() {
    let (spy, module) = Spy::formatted(96 * MIB, DeviceKind::Hdd);
    let (mut random, data) = (Random::new(1), vec![0; 1 << 18]);
    let mut write = |number| {
        put(&*module, file(number), FileType::Data, &data[..(2 + random.below(62)) as usize * BLOCK])
    };
    let mut files = 0;
    while module.space().free_bytes > module.space().capacity_bytes * 15 / 100 {
        write(files);
        files += 1;
    }
    let mut victims = Random::new(2);
    for round in 0..10 * files {
        let number = victims.below(files);
        module.delete(file(number)).unwrap();
        write(number);
        if round % 16 == 0 {
            checkpoint(&*module);
            spy.take();
        }
    }
    checkpoint(&*module);
    let extra = extra_requests(&spy, &*module, files);
    assert!(extra * 4 < files, "{extra} more requests for {files} files");
    put(&*module, file(files), FileType::Data, b"");
    (0..4).for_each(|index| module.write(file(files), index * MIB, &vec![0; 1 << 20]).unwrap());
    contents(&*module, file(files));
    let pieces = reads(&spy);
    assert!(pieces.len() <= 2, "{pieces:?}");
}
