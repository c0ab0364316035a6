//! The pools that the scenarios start from, and the questions that they all ask.

use std::sync::Arc;
use std::time::Duration;

use loris_interface::{BLOCK_BYTES, Device};
use loris_logical::Location;
use loris_simulator::{Command, Operation, Rack, Setup, Simulation};
use loris_stack::{Options, Stack, StackError, unwatched};
use rustix::io::Errno;

pub(crate) const SMALL: u64 = Setup::SMALL_BYTES;
pub(crate) const MIB: u64 = 1 << 20;

pub(crate) fn setup(policy: &str) -> Setup {
    Setup::new(&loris_plugins::registry(), policy, 1)
}

/// `ssds` SSDs, and `hdds` HDDs of unequal sizes.
pub(crate) fn setup_with(policy: &str, redundancy: &str, ssds: usize, hdds: u64) -> Setup {
    let mut setup = setup(policy);
    setup.devices = vec![("ssd", SMALL); ssds];
    setup.devices.extend((0..hdds).map(|index| ("hdd", (2 + index % 3) * SMALL)));
    setup.redundancy = redundancy.parse().unwrap();
    setup
}

pub(crate) fn simulate(setup: Setup) -> Simulation {
    Simulation::new(setup).unwrap()
}

pub(crate) fn wait(seconds: u64) -> Command {
    Command::Wait(Duration::from_secs(seconds))
}

pub(crate) fn move_to(path: &str, tier: &str) -> Command {
    Command::Move { path: path.into(), tier: tier.into() }
}

/// A file whose contents follow from its tag.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub(crate) path: &'static str,
    pub(crate) bytes: u64,
    pub(crate) tag: u32,
}

/// A tiny file, one that ends within a block, and two that span stripes.
pub(crate) const SAMPLES: [Sample; 4] = [
    Sample { path: "tiny", bytes: 48, tag: 1 },
    Sample { path: "small", bytes: 10_000, tag: 2 },
    Sample { path: "medium", bytes: 150_000, tag: 3 },
    Sample { path: "large", bytes: 700 << 10, tag: 4 },
];

impl Sample {
    pub(crate) fn operations(self) -> Vec<Operation> {
        let parts = (0..self.bytes).step_by(MIB as usize);
        let writes =
            parts.map(|offset| Operation::write(self.path, offset, MIB.min(self.bytes - offset), self.tag));
        [Operation::create(self.path)].into_iter().chain(writes).collect()
    }

    /// Reads it block by block, and returns how many gave `EIO`. No byte may be wrong.
    pub(crate) fn unreadable_blocks(self, stack: &Stack) -> u64 {
        let inode = stack.naming().resolve(self.path).unwrap();
        assert_eq!(stack.naming().attributes(inode).unwrap().size, self.bytes);
        let fails = |offset: &u64| {
            let expected = Operation::pattern(self.tag, *offset, BLOCK_BYTES.min(self.bytes - offset));
            let mut data = vec![0; BLOCK_BYTES as usize];
            match stack.naming().read(inode, *offset, &mut data) {
                Ok(count) => assert!(data[..count] == expected, "{} is wrong at {offset}", self.path),
                Err(error) if error.errno() == Errno::IO.raw_os_error() => return true,
                Err(error) => panic!("{} at {offset}: {error}", self.path),
            }
            false
        };
        (0..self.bytes).step_by(BLOCK_BYTES as usize).filter(fails).count() as u64
    }
}

/// A pool that holds [`SAMPLES`] and has just been remounted.
pub(crate) fn with_samples(setup: Setup) -> Simulation {
    let mut simulation = simulate(setup);
    simulation.run(SAMPLES.into_iter().flat_map(Sample::operations)).unwrap();
    simulation.run([Command::Remount]).unwrap();
    simulation
}

pub(crate) fn unreadable_blocks(stack: &Stack) -> u64 {
    SAMPLES.iter().map(|sample| sample.unreadable_blocks(stack)).sum()
}

/// Damages every block on `device` that holds some of the pattern `tag`, and returns how many.
pub(crate) fn corrupt(rack: &Rack, device: &str, tag: u32) -> usize {
    let device = rack.device(device).unwrap();
    let places = device.find(&Operation::marker(tag));
    places.iter().for_each(|offset| device.flip_bit(*offset));
    places.len()
}

/// What a power cut would leave now, to open beside the running pool.
pub(crate) fn copy_of(simulation: &Simulation) -> Rack {
    simulation.rack().cut().restore_flushed(2)
}

pub(crate) fn devices_without(rack: &Rack, absent: &[&str]) -> Vec<Arc<dyn Device>> {
    let present = rack.devices().into_iter().filter(|device| !absent.contains(&device.name()));
    present.map(|device| device as Arc<dyn Device>).collect()
}

pub(crate) fn options() -> Options {
    let mut options = setup("").options;
    options.seed = 99;
    options
}

/// Opens `rack`, degraded if any device is to be absent.
pub(crate) fn open_without(rack: &Rack, absent: &[&str]) -> Result<Stack, StackError> {
    let mut options = options();
    options.degraded = !absent.is_empty();
    Stack::open(devices_without(rack, absent), &options)
}

pub(crate) fn problems(rack: &Rack) -> Vec<String> {
    let problems = Stack::check(devices_without(rack, &[]), &options()).unwrap();
    problems.into_iter().map(|problem| problem.message).collect()
}

pub(crate) fn locate(stack: &Stack, path: &str) -> Location {
    stack.locate(stack.naming().resolve(path).unwrap(), &mut unwatched).unwrap().location
}

/// The file data at and below `path` on the SSD tier and on the HDD tier.
pub(crate) fn tier_bytes(stack: &Stack, path: &str) -> (u64, u64) {
    let bytes = locate(stack, path).bytes;
    (bytes["ssd"], bytes["hdd"])
}

pub(crate) fn used_bytes(stack: &Stack) -> u64 {
    stack.pool().status().tiers.iter().map(|tier| tier.used_bytes).sum()
}
