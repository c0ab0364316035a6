//! A device that records what it is asked, and fails when it is told to.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use loris_interface::conformance::Random;
use loris_interface::{Device, DeviceKind, DeviceStats, HostSpace, Module};
use loris_physical::MemoryDevice;
use parking_lot::Mutex;

use crate::rig::{BLOCK, format_on};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Read(Range<u64>),
    Write(u64, Vec<u8>),
    Discard(Range<u64>),
    Flush,
}

#[derive(Default)]
pub(crate) struct Faults {
    pub(crate) unreadable: Vec<u64>,
    /// So many reads fail, wherever they go.
    pub(crate) next_reads: u32,
    pub(crate) writes: bool,
    pub(crate) flushes: bool,
}

type Action = Box<dyn FnOnce() + Send>;

pub(crate) struct Spy {
    pub(crate) below: MemoryDevice,
    pub(crate) requests: Mutex<Vec<Request>>,
    pub(crate) faults: Mutex<Faults>,
    /// Runs at the start of the next read.
    pub(crate) before_read: Mutex<Option<Action>>,
    /// Makes it a sparse image.
    pub(crate) host: Mutex<Option<HostSpace>>,
}

impl Spy {
    pub(crate) fn new(below: MemoryDevice) -> Arc<Self> {
        Arc::new(Self {
            below,
            requests: Mutex::default(),
            faults: Mutex::default(),
            before_read: Mutex::default(),
            host: Mutex::default(),
        })
    }

    pub(crate) fn formatted(size_bytes: u64, kind: DeviceKind) -> (Arc<Self>, Arc<dyn Module>) {
        let spy = Self::new(MemoryDevice::new("disk", size_bytes));
        let module = format_on(spy.clone(), kind);
        spy.take();
        (spy, module)
    }

    pub(crate) fn take(&self) -> Vec<Request> {
        std::mem::take(&mut self.requests.lock())
    }

    /// Where the blocks that hold `needle` were written, since the last `take`.
    pub(crate) fn places_of(&self, needle: &[u8]) -> Vec<u64> {
        let holds = |block: &[u8]| block.windows(needle.len()).any(|window| window == needle);
        written_blocks(&self.requests.lock())
            .filter(|(_, block)| holds(block))
            .map(|(offset, _)| offset)
            .collect()
    }

    pub(crate) fn block(&self, offset: u64) -> Vec<u8> {
        let mut block = vec![0; BLOCK];
        self.below.read(offset, &mut block).unwrap();
        block
    }

    pub(crate) fn flip_bit(&self, offset: u64) {
        let mut block = self.block(offset);
        block[100] ^= 4;
        self.below.write(offset, &block).unwrap();
    }
}

pub(crate) fn written_blocks(requests: &[Request]) -> impl Iterator<Item = (u64, &[u8])> {
    let writes = requests.iter().filter_map(|request| match request {
        Request::Write(offset, data) => Some((*offset..).step_by(BLOCK).zip(data.chunks(BLOCK))),
        _ => None,
    });
    writes.flatten()
}

/// `start` after `requests` and a power cut: whatever follows the last flush is kept, lost or torn.
pub(crate) fn after_power_cut(
    start: &MemoryDevice,
    requests: &[Request],
    random: &mut Random,
) -> MemoryDevice {
    let device = start.duplicate();
    let flushed = requests.iter().rposition(|request| *request == Request::Flush).unwrap_or(0);
    for (index, request) in requests.iter().enumerate() {
        match (request, if index < flushed { 0 } else { random.below(3) }) {
            (Request::Write(offset, data), 0) => device.write(*offset, data).unwrap(),
            (Request::Write(offset, data), 1) => {
                let mut torn = data.clone();
                device.read(*offset, &mut torn).unwrap();
                let parts = torn.chunks_mut(128).zip(data.chunks(128));
                parts.filter(|_| random.below(2) == 0).for_each(|(old, new)| old.copy_from_slice(new));
                device.write(*offset, &torn).unwrap();
            }
            (Request::Discard(range), 0 | 1) => device.discard(range.clone()).unwrap(),
            _ => {}
        }
    }
    device
}

fn fail_if(fails: bool) -> io::Result<()> {
    if fails { Err(io::Error::other("planted")) } else { Ok(()) }
}

impl Device for Spy {
    fn name(&self) -> &str {
        self.below.name()
    }

    fn size_bytes(&self) -> u64 {
        self.below.size_bytes()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let action = self.before_read.lock().take();
        action.into_iter().for_each(|action| action());
        let range = offset..offset + buffer.len() as u64;
        self.requests.lock().push(Request::Read(range.clone()));
        let mut faults = self.faults.lock();
        let fails = faults.next_reads > 0 || faults.unreadable.iter().any(|bad| range.contains(bad));
        faults.next_reads = faults.next_reads.saturating_sub(1);
        drop(faults);
        fail_if(fails)?;
        self.below.read(offset, buffer)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        fail_if(self.faults.lock().writes)?;
        self.requests.lock().push(Request::Write(offset, data.to_vec()));
        self.below.write(offset, data)
    }

    fn flush(&self) -> io::Result<()> {
        fail_if(self.faults.lock().flushes)?;
        self.requests.lock().push(Request::Flush);
        self.below.flush()
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.requests.lock().push(Request::Discard(range.clone()));
        self.below.discard(range)
    }

    fn host_space(&self) -> Option<HostSpace> {
        *self.host.lock()
    }

    fn secure(&self, bytes: u64) -> io::Result<()> {
        let mut host = self.host.lock();
        let Some(host) = host.as_mut() else { return Ok(()) };
        let total_bytes = host.free_bytes + host.secured_bytes;
        host.free_bytes = total_bytes.checked_sub(bytes).ok_or(io::ErrorKind::StorageFull)?;
        host.secured_bytes = bytes;
        Ok(())
    }

    fn stats(&self) -> DeviceStats {
        self.below.stats()
    }
}
