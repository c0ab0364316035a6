//! A pool without devices: it asks a policy what the real one asks, and does as it says.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use loris_logical::plugin::{
    Access, AccessKind, Action, BLOCK_BYTES, Context, Event, FileId, FileNumber, FileView, Policy, PoolView,
    Proposal, Proposals, Refusal, Tier, TierSet, TierView, VolumeId, Write,
};

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const SSD: Tier = Tier(0);
pub(crate) const HDD: Tier = Tier(1);

pub(crate) fn id(number: u64) -> FileId {
    FileId::new(VolumeId::FIRST, FileNumber(number))
}

#[derive(Default)]
struct File {
    view: FileView,
    blocks: Vec<TierSet>,
}

pub(crate) struct Host {
    pub(crate) policy: Box<dyn Policy>,
    pub(crate) pool: PoolView,
    files: BTreeMap<u64, File>,
    queue: VecDeque<Proposal>,
    /// Every proposal so far.
    pub(crate) proposed: Vec<Proposal>,
    pub(crate) refusals: usize,
    pub(crate) is_mover_paused: bool,
    /// What a read and a write take on each tier.
    pub(crate) latencies_us: Vec<(u64, u64)>,
    pub(crate) last_delay: Duration,
}

impl Host {
    pub(crate) fn new(spec: &str, ssd_bytes: u64) -> Self {
        Self::with_tiers(spec, &[ssd_bytes, 4096 * MIB], &Context::default())
    }

    pub(crate) fn with_tiers(spec: &str, capacities: &[u64], context: &Context) -> Self {
        let (mut pool, mut latencies_us) = (PoolView::default(), Vec::new());
        for (index, &capacity_bytes) in capacities.iter().enumerate() {
            let mut tier = TierView::default();
            (tier.capacity_bytes, tier.devices) = (capacity_bytes, 1);
            tier.rotational = index + 1 == capacities.len();
            latencies_us.push(if tier.rotational { (9000, 9000) } else { (100 << index, 100 << index) });
            pool.tiers.push(tier);
        }
        Self {
            policy: loris_plugins::registry().build(spec, context).expect("a sound specification"),
            pool,
            files: BTreeMap::new(),
            queue: VecDeque::new(),
            proposed: Vec::new(),
            refusals: 0,
            is_mover_paused: false,
            latencies_us,
            last_delay: Duration::ZERO,
        }
    }

    pub(crate) fn bytes_on(&self, file: u64, tier: Tier) -> u64 {
        self.files[&file].view.bytes_on(tier)
    }

    /// The files that `tier` holds any of.
    pub(crate) fn on(&self, tier: Tier) -> Vec<u64> {
        self.files.keys().copied().filter(|&file| self.bytes_on(file, tier) > 0).collect()
    }

    pub(crate) fn gauge(&self, name: &str) -> f64 {
        self.policy.gauges(&self.pool).iter().find(|gauge| gauge.0 == name).expect("such a gauge").1
    }

    fn hold(&mut self, file: u64, block: u64, tiers: TierSet) {
        let File { view, blocks } = self.files.get_mut(&file).expect("such a file");
        let old = std::mem::replace(&mut blocks[block as usize], tiers);
        view.data_bytes += if old.is_empty() { BLOCK_BYTES } else { 0 };
        for tier in old.iter() {
            view.tier_bytes[tier.index()] -= BLOCK_BYTES;
            self.pool.tiers[tier.index()].used_bytes -= BLOCK_BYTES;
        }
        for tier in tiers.iter() {
            view.tier_bytes[tier.index()] += BLOCK_BYTES;
            self.pool.tiers[tier.index()].used_bytes += BLOCK_BYTES;
        }
    }

    fn charge(&mut self, tier: Tier, kind: AccessKind, bytes: u64) {
        let ((read_us, write_us), stats) =
            (self.latencies_us[tier.index()], &mut self.pool.tiers[tier.index()].stats);
        let (count, sum, time, us) = match kind {
            AccessKind::Read => (&mut stats.reads, &mut stats.read_bytes, &mut stats.read_time, read_us),
            AccessKind::Write => {
                (&mut stats.writes, &mut stats.written_bytes, &mut stats.write_time, write_us)
            }
        };
        (*count, *sum, *time) =
            (*count + 1, *sum + bytes, *time + Duration::from_micros(us + us * bytes / MIB));
    }

    fn parts(&self, file: u64, range: &Range<u64>) -> Vec<(Range<u64>, TierSet)> {
        let blocks = &self.files[&file].blocks;
        let end = range.end.div_ceil(BLOCK_BYTES).min(blocks.len() as u64);
        let mut at = (range.start / BLOCK_BYTES).min(end);
        let runs = blocks[at as usize..end as usize].chunk_by(|a, b| a == b).map(|run| {
            at += run.len() as u64;
            ((at - run.len() as u64) * BLOCK_BYTES..at * BLOCK_BYTES, run[0])
        });
        runs.collect()
    }

    /// Whether `tier` has `bytes` more in it, with its slack.
    fn takes(&self, tier: Tier, bytes: u64) -> bool {
        let view = self.pool.tier(tier);
        view.used_bytes + bytes
            <= view.capacity_bytes + if view.rotational { 0 } else { view.capacity_bytes / 12 + 256 * KIB }
    }

    pub(crate) fn create(&mut self, files: impl IntoIterator<Item = u64>, bytes: u64) {
        for file in files {
            (0..bytes).step_by(MIB as usize).for_each(|at| self.write(file, at..bytes.min(at + MIB)));
        }
    }

    pub(crate) fn write(&mut self, file: u64, range: Range<u64>) {
        let File { view, blocks } = self.files.entry(file).or_default();
        (view.id, view.size) = (id(file), view.size.max(range.end));
        blocks.resize((view.size / BLOCK_BYTES) as usize, TierSet::EMPTY);
        let mut at = range.start;
        while at < range.end {
            let mut write = Write::default();
            (write.range, write.held) = self.parts(file, &(at..range.end)).remove(0);
            (write.file, write.request_bytes) = (self.files[&file].view, range.end - range.start);
            let destination = self.policy.place(&write, &self.pool);
            assert!(
                destination.bytes > 0 && destination.bytes.is_multiple_of(BLOCK_BYTES)
                    || destination.bytes == u64::MAX
            );
            let bytes = destination.bytes.min(write.range.end - at);
            let all = (0..self.pool.tiers.len() as u8).map(Tier);
            let spill = |tier: Tier| {
                all.clone().skip(tier.index()).chain(all.clone()).find(|&tier| self.takes(tier, bytes))
            };
            let tiers: TierSet =
                destination.tiers.iter().map(|tier| spill(tier).expect("a pool with room")).collect();
            (at / BLOCK_BYTES..(at + bytes) / BLOCK_BYTES).for_each(|block| self.hold(file, block, tiers));
            tiers.iter().for_each(|tier| self.charge(tier, AccessKind::Write, bytes));
            (at, self.last_delay) = (at + bytes, destination.delay);
        }
        self.serve(file, AccessKind::Write, range);
    }

    /// Says whether the SSD served it.
    pub(crate) fn read_range(&mut self, file: u64, range: Range<u64>) -> bool {
        self.serve(file, AccessKind::Read, range)
    }

    pub(crate) fn read(&mut self, file: u64) -> bool {
        self.read_range(file, 0..self.files[&file].view.size)
    }

    fn serve(&mut self, file: u64, kind: AccessKind, range: Range<u64>) -> bool {
        let mut access = Access::default();
        access.parts = self.parts(file, &range).into_iter().filter(|part| !part.1.is_empty()).collect();
        (access.file, access.kind, access.range, access.time) =
            (self.files[&file].view, kind, range, self.pool.now);
        if kind == AccessKind::Read && !access.is_on(SSD) {
            let wider = self.policy.read_around(&access, &self.pool);
            assert!(wider.start <= access.range.start && access.range.end <= wider.end);
            access.fetched = if wider == access.range { 0..0 } else { wider };
        }
        self.pass(Duration::from_millis(1));
        for (part, tiers) in &access.parts {
            for tier in tiers.iter().take(if kind == AccessKind::Read { 1 } else { usize::MAX }) {
                self.pool.tiers[tier.index()].idle = Duration::ZERO;
                if kind == AccessKind::Read {
                    self.charge(tier, kind, part.end - part.start);
                }
            }
        }
        let mut proposals = Proposals::default();
        self.policy.observe(&access, &self.pool, &mut proposals);
        self.take(proposals);
        access.is_on(SSD)
    }

    pub(crate) fn delete(&mut self, file: u64) {
        (0..self.files[&file].blocks.len() as u64).for_each(|block| self.hold(file, block, TierSet::EMPTY));
        self.files.remove(&file);
        self.policy.notice(&Event::gone(id(file)), &self.pool);
    }

    fn pass(&mut self, time: Duration) {
        self.pool.now += time;
        self.pool.wall_seconds = self.pool.now.as_secs() as i64;
        self.pool.tiers.iter_mut().for_each(|tier| tier.idle += time);
    }

    /// Lets `seconds` pass, with four ticks in each.
    pub(crate) fn wait(&mut self, seconds: u64) {
        for turn in 0..4 * seconds {
            self.pass(Duration::from_millis(250));
            if turn % 4 == 0 && self.pool.tier(SSD).excess_bytes() > 0 {
                self.walk();
            }
            self.tick();
        }
    }

    pub(crate) fn tick(&mut self) {
        let mut proposals = Proposals::default();
        self.policy.tick(&self.pool, &mut proposals);
        self.take(proposals);
    }

    fn walk(&mut self) {
        for (&file, File { view, .. }) in &self.files {
            for (range, tiers) in self.parts(file, &(0..u64::MAX)) {
                if tiers.fastest().is_some_and(|tier| tier != self.pool.slowest()) {
                    self.policy.notice(&Event::resident(*view, range, tiers), &self.pool);
                }
            }
        }
    }

    /// Goes on under a new instance of `spec`, as after a mount.
    pub(crate) fn remount(&mut self, spec: &str) {
        let saved = self.policy.save();
        self.policy = Self::new(spec, 0).policy;
        self.policy.restore(&saved);
        self.walk();
    }

    fn take(&mut self, mut proposals: Proposals) {
        self.proposed.extend_from_slice(proposals.as_slice());
        self.queue.extend(proposals.take());
        while let Some(proposal) = self.queue.pop_front_if(|_| !self.is_mover_paused) {
            let event = match self.carry_out(&proposal) {
                Ok(bytes) => Event::done(proposal.clone(), self.files[&proposal.file.number.0].view, bytes),
                Err(why) => {
                    self.refusals += 1;
                    Event::refused(proposal, why)
                }
            };
            self.policy.notice(&event, &self.pool);
        }
        self.pool.queued = self.queue.len();
    }

    fn carry_out(&mut self, proposal: &Proposal) -> Result<u64, Refusal> {
        let (file, to) = (proposal.file.number.0, proposal.action.tier());
        assert!(to <= self.pool.slowest() && !proposal.range.is_empty(), "nonsense: {proposal:?}");
        self.files.get(&file).ok_or(Refusal::Gone)?;
        let parts = self.parts(file, &proposal.range).into_iter().filter(|part| !part.1.is_empty());
        let parts: Vec<_> = parts.collect();
        let bytes =
            parts.iter().filter(|part| !part.1.contains(to)).map(|part| part.0.end - part.0.start).sum();
        if bytes > 0 {
            self.takes(to, bytes).then_some(()).ok_or(Refusal::NoSpace)?;
            self.charge(to, AccessKind::Write, bytes);
        }
        for (range, tiers) in parts {
            let tiers = if proposal.action == Action::Copy(to) { tiers.with(to) } else { to.into() };
            (range.start / BLOCK_BYTES..range.end / BLOCK_BYTES)
                .for_each(|block| self.hold(file, block, tiers));
        }
        Ok(bytes)
    }
}
