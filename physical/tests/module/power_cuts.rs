//! A power cut after every request, with what is not flushed kept, lost or torn.

use std::sync::Arc;
use std::time::Duration;

use loris_interface::conformance::Random;
use loris_interface::{DeviceKind, FileId, FileType, LogChain, Module, VolumeId};
use loris_physical::probe;

use crate::rig::{
    BLOCK, MIB, VOLUME, assert_sound, checkpoint, contents, file, options, pattern, put, reopen_with,
};
use crate::spy::{Request, Spy, after_power_cut};

type State = Vec<(FileId, Vec<u8>)>;

fn state(module: &dyn Module) -> State {
    let files = module.list(FileId::default(), usize::MAX).unwrap();
    files.into_iter().map(|(file, _)| (file, contents(module, file))).collect()
}

fn change(module: &dyn Module, random: &mut Random) {
    for _ in 0..6 {
        let (file, length) =
            (file(random.below(6)), [90, BLOCK, 5 * BLOCK + 1, 40 * BLOCK][random.below(4) as usize]);
        let data = pattern(random.below(1000), length);
        match (module.stat(file), random.below(5)) {
            (Err(_), kind) => {
                put(module, file, if kind < 2 { FileType::Metadata } else { FileType::Data }, &data)
            }
            (_, 0) => module.delete(file).unwrap(),
            (_, 1) => module.truncate(file, length as u64 / 2).unwrap(),
            (_, 2) => module
                .delete_volume(VolumeId(1))
                .or_else(|_| module.clone_volume(VOLUME, VolumeId(1)))
                .unwrap(),
            _ => module.write(file, random.below(3) * BLOCK as u64, &data).unwrap(),
        }
    }
}

/// A checkpoint, and how many requests the device had seen when it was committed and released.
struct Round {
    state: State,
    committed_at: usize,
    released_at: usize,
}

#[test]
fn every_checkpoint_that_the_pool_may_choose_is_whole() {
    for (seed, kind) in [(1, DeviceKind::Ssd), (2, DeviceKind::Hdd)] {
        let (spy, module) = Spy::formatted(8 * MIB, kind);
        checkpoint(&*module);
        let (options, mut random) = (options(), Random::new(seed));
        let module = reopen_with(spy.clone(), &options);
        let start = spy.below.duplicate();
        spy.take();
        let seen = || spy.requests.lock().len();
        let mut rounds = vec![Round { state: Vec::new(), committed_at: 0, released_at: 0 }];
        for round in 0..12 {
            change(&*module, &mut random);
            let state = state(&*module);
            module.prepare().unwrap();
            change(&*module, &mut random);
            module.commit(&vec![round; 1 + usize::from(round % 3) * 3000]).unwrap();
            let committed_at = seen();
            change(&*module, &mut random);
            module.commit(b"another label").unwrap();
            module.release();
            rounds.push(Round { state, committed_at, released_at: seen() });
            options.clock.sleep(Duration::from_secs(5));
            _ = module.step().unwrap();
        }
        let requests = spy.take();
        assert_eq!(
            requests.iter().any(|request| matches!(request, Request::Discard(_))),
            kind == DeviceKind::Ssd
        );

        for cut in (1..=requests.len()).filter(|cut| !matches!(requests[cut - 1], Request::Read(_))) {
            let device = after_power_cut(&start, &requests[..cut], &mut random);
            let found = probe(Arc::new(device.duplicate()), &options).unwrap().checkpoints().to_vec();
            let committed = rounds.iter().rposition(|round| round.committed_at <= cut).unwrap();
            let released = rounds.iter().rposition(|round| round.released_at <= cut).unwrap();
            let newest = found[0].generation.0 as usize - 2;
            assert!(newest >= committed, "seed {seed}, cut {cut}: a committed checkpoint is lost");
            for (round, expected) in rounds.iter().enumerate().take(newest + 1).skip(released) {
                let saved = found.iter().find(|saved| saved.generation.0 as usize == round + 2).unwrap();
                let module = probe(Arc::new(device.duplicate()), &options).unwrap().open(saved).unwrap();
                assert!(state(&*module) == expected.state, "seed {seed}, cut {cut}, round {round}");
                assert_sound(&*module);
            }
        }
    }
}

#[test]
fn a_cut_while_an_older_checkpoint_is_opened_keeps_that_one() {
    let (spy, module) = Spy::formatted(8 * MIB, DeviceKind::Ssd);
    put(&*module, file(1), FileType::Data, b"older");
    checkpoint(&*module);
    module.write(file(1), 0, b"newer").unwrap();
    module.prepare().unwrap();
    module.commit(b"").unwrap();
    let (start, closed) = (spy.below.duplicate(), probe(spy.clone(), &options()).unwrap());
    let older = closed.checkpoints()[1].clone();
    spy.take();
    closed.open(&older).unwrap();
    let requests = spy.take();
    for cut in 0..=requests.len() {
        let device = after_power_cut(&start, &requests[..cut], &mut Random::new(cut as u64));
        let closed = probe(Arc::new(device), &options()).unwrap();
        assert!(cut < requests.len() || closed.checkpoints() == [older.clone()]);
        assert_eq!(contents(&*closed.open(&older).unwrap(), file(1)), b"older");
    }
}

#[test]
fn the_log_keeps_every_acknowledged_record_and_invents_none() {
    let (spy, module) = Spy::formatted(8 * MIB, DeviceKind::Ssd);
    let start = spy.below.duplicate();
    let records: Vec<Vec<u8>> = (0..20).map(|index| pattern(index, index as usize * 700)).collect();
    records.iter().for_each(|record| module.log_append(LogChain(5), record).unwrap());
    let requests = spy.take();
    for (cut, seed) in (0..=requests.len()).flat_map(|cut| (0..4).map(move |seed| (cut, seed))) {
        let device = after_power_cut(&start, &requests[..cut], &mut Random::new(seed));
        let (found, outcome) = crate::log::replay(&*reopen_with(Arc::new(device), &options()), 5);
        outcome.unwrap();
        assert!(found.len() >= requests[..cut].iter().filter(|request| **request == Request::Flush).count());
        assert!(records.starts_with(&found));
    }
}
