//! A flood of requests, each for something new, in a pool that has room for all and does as it is asked.

use std::time::Duration;

use loris_logical::plugin::{
    Access, AccessKind, Event, FileId, FileNumber, Policy, PoolView, Proposals, Tier, TierView, VolumeId,
    Write,
};

/// Every policy that keeps statistics, and every collector.
pub(crate) fn specs() -> Vec<String> {
    let policies =
        ["auto", "cold-dst", "hot-dst:chunk=4K", "cache-writeback", "hystor", "hro", "measured", "pass"];
    let collectors =
        ["lru", "frequency", "s3-fifo", "arc", "tinylfu"].map(|name| format!("cache:collector={name}"));
    policies.map(String::from).into_iter().chain(collectors).collect()
}

pub(crate) struct Flood {
    pool: PoolView,
    requests: u64,
}

impl Flood {
    pub(crate) fn new() -> Self {
        let mut pool = PoolView::default();
        for capacity_bytes in [1 << 36, 1 << 50] {
            let mut tier = TierView::default();
            tier.capacity_bytes = capacity_bytes;
            pool.tiers.push(tier);
        }
        Self { pool, requests: 0 }
    }

    /// One request for unit `number`: the odd ones are small files, the even ones chunks of a huge one.
    pub(crate) fn request(&mut self, policy: &mut dyn Policy, number: u64) {
        let (file, at, size) = if number % 2 == 1 { (number, 0, 4096) } else { (2, number << 16, 1 << 46) };
        let mut access = Access::default();
        access.file.id = FileId::new(VolumeId::FIRST, FileNumber(file));
        (access.file.size, access.file.data_bytes, access.range) = (size, size, at..at + 4096);
        let tier = if number.is_multiple_of(3) { Tier::FASTEST } else { self.pool.slowest() };
        access.file.tier_bytes[tier.index()] = size;
        access.parts.push((access.range.clone(), tier.into()));
        if tier == Tier::FASTEST {
            let mut write = Write::default();
            (write.file, write.range, write.request_bytes) = (access.file, access.range.clone(), 4096);
            policy.place(&write, &self.pool);
            access.kind = AccessKind::Write;
        } else {
            policy.read_around(&access, &self.pool);
        }
        let mut proposals = Proposals::default();
        policy.observe(&access, &self.pool, &mut proposals);
        self.requests += 1;
        self.pool.now += Duration::from_micros(100);
        if self.requests.is_multiple_of(2500) {
            policy.tick(&self.pool, &mut proposals);
        }
        for proposal in proposals.take() {
            let mut file = access.file;
            file.id = proposal.file;
            (file.size, file.data_bytes) =
                if file.id.number.0 == 2 { (1 << 46, 1 << 46) } else { (4096, 4096) };
            file.tier_bytes[proposal.action.tier().index()] = file.size;
            policy.notice(&Event::done(proposal, file, 0), &self.pool);
        }
    }
}

/// The most memory that `spec` takes over requests for `units` different units.
pub(crate) fn peak_bytes(spec: &str, statistics_bytes_max: u64, units: u64) -> u64 {
    let (registry, mut context) = (loris_plugins::registry(), loris_logical::plugin::Context::default());
    context.statistics_bytes_max = statistics_bytes_max;
    let counts = allocation_counter::measure(|| {
        let (mut policy, mut flood) =
            (registry.build(spec, &context).expect("a built-in policy"), Flood::new());
        (3..units + 3).for_each(|number| flood.request(&mut *policy, number));
    });
    counts.bytes_max
}
