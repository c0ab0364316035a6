//! The models against their profiles, and the world against small cases worked out by hand.

use std::time::Duration;

use loris_interface::{Device, DeviceKind};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const DEVICE_BYTES: u64 = 8 << 30;

fn drive(name: &str) -> (World, ModelledDevice) {
    let mut world = World::default();
    let device = world.device(name, &Profile::load(name).unwrap(), DEVICE_BYTES, 1);
    (world, device)
}

/// Calls a second, when `clients` make `count` of them between them.
fn rate(world: &mut World, clients: usize, count: u64, mut call: impl FnMut(u64)) -> f64 {
    let start = world.now();
    let mut free: Vec<_> = (0..clients).collect();
    for number in 0..count {
        let client = free.pop().unwrap_or_else(|| match world.advance() {
            Some(Happening::Finished(client)) => client,
            other => panic!("{other:?}"),
        });
        world.act(client, || call(number));
    }
    while world.advance().is_some() {}
    count as f64 / ((world.now() - start) as f64 / 1e9)
}

fn random_rate(name: &str, direction: Direction, clients: usize) -> f64 {
    let (mut world, device) = drive(name);
    let mut random = ChaCha8Rng::seed_from_u64(2);
    let mut block = [0; 4096];
    rate(&mut world, clients, 2000, |_| {
        let offset = random.random_range(0..DEVICE_BYTES / 4096) * 4096;
        match direction {
            Direction::Read => device.read(offset, &mut block).unwrap(),
            Direction::Write => device.write_and_flush(offset, &block).unwrap(),
        }
    })
}

/// With every channel busy, which the host's few writer threads cannot always manage.
fn flash_write_rate(figures: profile::Figures) -> f64 {
    let mut flash = mechanism::Mechanism::new(figures, DEVICE_BYTES, 1);
    let mut free_at = vec![0; figures.parallelism()];
    for number in 0..2000 {
        let channel = free_at.iter_mut().min().unwrap();
        let write = Transfer { direction: Direction::Write, offset: number << 20, bytes: 4096 };
        *channel = flash.serve(*channel, &write).ends_at;
    }
    2000.0 / (*free_at.iter().max().unwrap() as f64 / 1e9)
}

fn streaming_bytes_per_s(name: &str, direction: Direction) -> f64 {
    let (mut world, device) = drive(name);
    let mut buffer = vec![0; 1 << 20];
    let calls_per_s = rate(&mut world, 2, 40, |number| match direction {
        Direction::Read => device.read(number << 20, &mut buffer).unwrap(),
        Direction::Write => device.write(number << 20, &buffer).unwrap(),
    });
    calls_per_s * buffer.len() as f64
}

fn assert_near(got: f64, wanted: f64, what: &str) {
    assert!((got / wanted - 1.0).abs() < 0.1, "{what}: {got:.1}, not {wanted:.1}");
}

#[test]
fn every_profile_is_within_a_tenth_of_its_figures() {
    for name in Profile::names() {
        let figures = Profile::load(name).unwrap().figures();
        let clients = if figures.kind == DeviceKind::Hdd { 1 } else { 2 * figures.parallelism() };
        for direction in [Direction::Read, Direction::Write] {
            let what = format!("{name} {direction:?}");
            let iops = match (figures.kind, direction) {
                (DeviceKind::Ssd, Direction::Write) => flash_write_rate(figures),
                _ => random_rate(name, direction, clients),
            };
            assert_near(iops, figures.iops(direction), &what);
            assert_near(streaming_bytes_per_s(name, direction), figures.bytes_per_s(direction), &what);
        }
    }
}

#[test]
fn the_default_drives_are_those_of_the_tiering_paper() {
    let (hdd, ssd) = (Profile::default_hdd().figures(), Profile::default_ssd().figures());
    let sheet = |figures: profile::Figures| {
        [Direction::Read, Direction::Write].map(|way| (figures.bytes_per_s(way) / 1e6, figures.iops(way)))
    };
    assert_eq!(sheet(hdd), [(126.0, 112.0), (126.0, 91.0)]);
    assert_eq!(sheet(ssd), [(550.0, 35_000.0), (500.0, 75_000.0)]);
}

#[test]
fn a_queue_shortens_seeks_and_flash_needs_one_to_be_fast() {
    assert!(random_rate("hdd", Direction::Read, 32) > 1.3 * random_rate("hdd", Direction::Read, 1));
    assert_near(random_rate("vertex3", Direction::Read, 1), 35_000.0 / 4.0, "a lone reader");
}

#[test]
fn each_flushed_append_costs_a_disk_one_turn() {
    let (mut world, device) = drive("wd5000aaks");
    let clock = world.clock();
    let appends_per_s = rate(&mut world, 1, 100, |number| {
        clock.sleep(Duration::from_micros(10));
        device.write_and_flush(number * 4096, &[1; 4096]).unwrap();
    });
    assert_near(appends_per_s, 120.0, "appends");
}

#[test]
fn a_disk_reads_ahead_so_that_a_stream_survives_being_reordered() {
    let (mut world, device) = drive("wd5000aaks");
    let mut buffer = vec![0; 256 << 10];
    let swapped =
        |number: u64| if number % 4 == 1 { number + 1 } else { number - u64::from(number % 4 == 2) };
    let reads_per_s =
        rate(&mut world, 1, 200, |number| device.read(swapped(number) << 18, &mut buffer).unwrap());
    assert_near(reads_per_s * buffer.len() as f64, 126e6, "the platter's rate, and no more");
}

#[test]
fn a_short_call_is_served_between_the_reads_of_a_long_one() {
    let (mut world, device) = drive("wd5000aaks");
    world
        .act(0, || (0..100).for_each(|step| device.read((step * 7919 % 100) << 26, &mut [0; 4096]).unwrap()));
    world.set_alarm(1, 100_000_000);
    assert_eq!(world.advance(), Some(Happening::Alarm(1)));
    world.act(1, || device.read(1 << 30, &mut [0; 4096]).unwrap());
    assert_eq!(world.advance(), Some(Happening::Finished(1)));
    assert!(world.now() < 150_000_000, "{}", world.now());
    assert_eq!(world.advance(), Some(Happening::Finished(0)));
    assert!(world.now() > 700_000_000, "{}", world.now());
}

#[test]
fn a_writer_waits_only_for_a_full_queue_or_a_flush() {
    let (mut world, device) = drive("wd5000aaks");
    let data = vec![0; 1 << 20];
    let mut time_s = |call: &dyn Fn()| {
        world.act(0, call);
        assert_eq!(world.advance(), Some(Happening::Finished(0)));
        world.now() as f64 / 1e9
    };
    assert_eq!(time_s(&|| device.write(0, &data).unwrap()), 0.0);
    let queued_s = time_s(&|| (1..126).for_each(|number| device.write(number << 20, &data).unwrap()));
    let flushed_s = time_s(&|| device.flush().unwrap());
    assert!(0.5 < queued_s && queued_s < flushed_s - 0.01, "{queued_s} {flushed_s}");
    assert_near(flushed_s, 1.05, "126 MiB");
}

#[test]
fn parallel_tasks_start_together_and_end_with_the_last() {
    let mut world = World::default();
    let clock = world.clock();
    let sleep = |seconds| clock.sleep(Duration::from_secs(seconds));
    world.act(0, || {
        sleep(1);
        clock.parallel(vec![Box::new(|| sleep(5)), Box::new(|| (sleep(2), clock.ring()).1)]);
        assert_eq!(clock.now(), Duration::from_secs(6));
    });
    assert_eq!((world.advance(), world.now()), (Some(Happening::Rung), 3_000_000_000));
    assert_eq!((world.advance(), world.now()), (Some(Happening::Finished(0)), 6_000_000_000));
}
