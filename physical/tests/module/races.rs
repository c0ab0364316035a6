//! Reads beside changes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use loris_interface::{DeviceKind, Error, FileType, Module, ModuleHealth};

use crate::rig::{BLOCK, MIB, assert_sound, checkpoint, file, fresh, pattern, put, reopen};
use crate::spy::Spy;

/// Frees the blocks of file 1 and of the nodes above it, and changes them as their next owner would.
fn churn(spy: &Spy, module: &dyn Module, change: fn(&dyn Module)) {
    let freed = [spy.places_of(b"<1/"), spy.places_of(b"NODE")].concat();
    change(module);
    checkpoint(module);
    freed.into_iter().for_each(|offset| spy.flip_bit(offset));
}

#[test]
fn a_read_whose_blocks_are_reused_under_it_looks_again_and_blames_nothing() {
    type Case = (fn(&dyn Module), Option<u8>);
    let cases: [Case; 3] = [
        (|module| module.write(file(1), 0, &[5; 2 * BLOCK]).unwrap(), Some(5)),
        (|module| module.punch(file(1), 0..MIB).unwrap(), Some(0)),
        (|module| module.delete(file(1)).unwrap(), None),
    ];
    for ((change, expected), nodes_are_cached) in
        cases.into_iter().flat_map(|case| [(case, false), (case, true)])
    {
        let (spy, module) = Spy::formatted(8 * MIB, DeviceKind::Ssd);
        put(&*module, file(1), FileType::Data, &pattern(1, 2 * BLOCK));
        checkpoint(&*module);
        let module = if nodes_are_cached { module } else { reopen(&spy) };
        // This runs within the read, so it would deadlock if that held any lock.
        let (device, racer) = (spy.clone(), module.clone());
        *spy.before_read.lock() = Some(Box::new(move || churn(&device, &*racer, change)));
        let mut buffer = [1; 2 * BLOCK];
        match (module.read(file(1), 0, &mut buffer), expected) {
            (Ok(_), Some(byte)) => assert_eq!(buffer, [byte; 2 * BLOCK]),
            (Err(Error::NoFile(_)), None) => {}
            (outcome, _) => panic!("{outcome:?}"),
        }
        assert_eq!(module.health(), ModuleHealth::default());
    }
}

#[test]
fn threads_that_write_read_scrub_and_checkpoint_see_only_whole_blocks() {
    let (_, module) = fresh(32 * MIB, DeviceKind::Ssd);
    let (module, done) = (&*module, AtomicBool::new(false));
    put(module, file(0), FileType::Data, &[0; 16 * BLOCK]);
    put(module, file(1), FileType::Metadata, &[0; 16 * BLOCK]);
    thread::scope(|scope| {
        let writers = [0, 1].map(|number| {
            scope.spawn(move || {
                for round in 0..1500u64 {
                    let data = vec![round as u8; (1 + round as usize % 4) * BLOCK];
                    module.write(file(number), round * 5 % 12 * BLOCK as u64, &data).unwrap();
                    if round % 50 == 0 {
                        module.sync(file(number)).unwrap();
                    }
                }
            })
        });
        scope.spawn(|| {
            let mut buffer = vec![0; 16 * BLOCK];
            for number in [0, 1].into_iter().cycle().take_while(|_| !done.load(Relaxed)) {
                module.read(file(number), 0, &mut buffer).unwrap();
                assert!(buffer.chunks(BLOCK).all(|block| block[1..] == block[..BLOCK - 1]));
                let step = module.scrub_step(&[]).unwrap();
                assert!(step.bad_blocks.is_empty() && step.problems.is_empty());
            }
        });
        let outcomes = writers.map(|writer| writer.join());
        done.store(true, Relaxed);
        assert!(outcomes.iter().all(Result::is_ok));
    });
    assert_eq!(module.health(), ModuleHealth::default());
    assert_sound(module);
}
