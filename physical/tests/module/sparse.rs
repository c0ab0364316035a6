//! What a module asks of a sparse image, on a device that only plays one.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use loris_interface::{DeviceKind, Error, FileType, HostSpace, Module, Progress};
use loris_physical::MemoryDevice;

use crate::rig::{
    BLOCK, MIB, assert_sound, checkpoint, contents, file, format_on, options, pattern, put, reopen,
    reopen_with,
};
use crate::spy::{Request, Spy};

const PLENTY: u64 = 1 << 40;

fn image(free_bytes: u64) -> (Arc<Spy>, Arc<dyn Module>) {
    let spy = Spy::new(MemoryDevice::new("image", 300 * MIB));
    *spy.host.lock() = Some(HostSpace::new(1, free_bytes, 0));
    (spy.clone(), format_on(spy, DeviceKind::Hdd))
}

fn discards(spy: &Spy) -> Vec<Range<u64>> {
    let range = |request| if let Request::Discard(range) = request { Some(range) } else { None };
    spy.take().into_iter().filter_map(range).collect()
}

fn discarded_bytes(spy: &Spy) -> u64 {
    discards(spy).iter().map(|range| range.end - range.start).sum()
}

pub(crate) fn return_all(module: &dyn Module) {
    assert!((0..1000).any(|_| module.return_space().unwrap() == Progress::Idle));
}

#[test]
fn an_hdd_that_is_no_image_has_nothing_to_do_with_a_host() {
    let (spy, module) = Spy::formatted(16 * MIB, DeviceKind::Hdd);
    put(&*module, file(1), FileType::Data, &pattern(1, 2 << 20));
    module.delete(file(1)).unwrap();
    checkpoint(&*module);
    module.secure(u64::MAX).unwrap();
    assert_eq!((module.host_space(), module.return_space().unwrap()), (None, Progress::Idle));
    assert_eq!(discards(&spy), []);
}

#[test]
fn an_idle_image_gives_back_freed_data_but_not_its_twins() {
    let ((spy, module), options) = (image(PLENTY), options());
    put(&*module, file(1), FileType::Data, &pattern(1, 3 << 20));
    put(&*module, file(2), FileType::Metadata, &pattern(2, 1 << 20));
    checkpoint(&*module);
    let module = reopen_with(spy.clone(), &options);
    [1, 2].into_iter().for_each(|number| module.delete(file(number)).unwrap());
    checkpoint(&*module);
    for (seconds, expected_bytes) in [(0, 0), (2, 3 * MIB)] {
        options.clock.sleep(Duration::from_secs(seconds));
        while module.step().unwrap() == Progress::Worked {}
        assert_eq!(discarded_bytes(&spy), expected_bytes);
    }
}

#[test]
fn space_is_returned_at_once_but_not_before_its_checkpoint_is_released() {
    let (spy, module) = image(PLENTY);
    put(&*module, file(1), FileType::Data, &pattern(1, 3 << 20));
    checkpoint(&*module);
    module.delete(file(1)).unwrap();
    return_all(&*module);
    assert_eq!(discarded_bytes(&spy), 0);
    checkpoint(&*module);
    return_all(&*module);
    assert_eq!(discarded_bytes(&spy), 3 * MIB);
}

#[test]
fn single_blocks_go_back_only_to_a_host_that_is_short() {
    let (spy, module) = image(PLENTY);
    (0..400).for_each(|number| put(&*module, file(number), FileType::Data, &pattern(number, BLOCK)));
    checkpoint(&*module);
    (0..400).step_by(2).for_each(|number| module.delete(file(number)).unwrap());
    checkpoint(&*module);
    return_all(&*module);
    assert_eq!(discards(&spy), []);
    *spy.host.lock() = Some(HostSpace::default());
    return_all(&*module);
    let mut singles = discards(&spy);
    singles.retain(|range| range.end - range.start == BLOCK as u64);
    singles.sort_by_key(|range| range.start);
    singles.dedup();
    assert_eq!(singles.len(), 200);
    assert_sound(&*module);
}

#[test]
fn what_was_freed_before_a_crash_goes_back_to_a_host_that_is_short() {
    let (spy, module) = image(0);
    (1..4).for_each(|number| put(&*module, file(number), FileType::Data, &pattern(number, 2 << 20)));
    checkpoint(&*module);
    let places = spy.places_of(b"<2/");
    module.delete(file(2)).unwrap();
    checkpoint(&*module);
    let module = reopen(&spy);
    return_all(&*module);
    let ranges = discards(&spy);
    assert!(places.len() == 512 && places.iter().all(|at| ranges.iter().any(|range| range.contains(at))));
    assert!(contents(&*module, file(3)) == pattern(3, 2 << 20));
    assert_sound(&*module);
    assert_eq!(module.return_space().unwrap(), Progress::Idle);
}

#[test]
fn changes_that_are_not_written_yet_keep_their_room() {
    let (spy, module) = image(10 * MIB);
    (0..1000).for_each(|number| put(&*module, file(number), FileType::Data, &[1; 1000]));
    assert!(matches!(module.secure(9 * MIB), Err(Error::NoSpace)));
    module.secure(MIB).unwrap();
    assert_eq!(module.host_space().unwrap().secured_bytes, MIB);
    return_all(&*module);
    spy.take();
    checkpoint(&*module);
    let written_bytes = (crate::spy::written_blocks(&spy.take()).count() * BLOCK) as u64;
    assert!(spy.host.lock().unwrap().secured_bytes >= written_bytes);
    module.secure(10 * MIB).unwrap();
}
