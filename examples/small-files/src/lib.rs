//! A policy that keeps small files on the SSD, since a seek costs the same for any size.

use loris::plugin::*;

const LIMIT: Parameter<u64> = Parameter::size("limit", "256K", "the largest file that the SSD takes");
const COLLECTOR: Parameter<String> = Parameter::collector("collector", "tinylfu", "what ranks the files");
const SSD: Tier = Tier::FASTEST;

/// The policy, ready to register.
pub fn plugin() -> Plugin<dyn Policy> {
    let build = |setup: &Setup| {
        let ranking = setup.collector(&setup.get(&COLLECTOR)?, setup.context().statistics_bytes_max)?;
        Ok(SmallFiles { limit_bytes: setup.get(&LIMIT)?, ranking })
    };
    Plugin::policy("small-files", "small files in use stay on the SSD", build).with(&LIMIT).with(&COLLECTOR)
}

struct SmallFiles {
    limit_bytes: u64,
    ranking: Box<dyn Collector>,
}

impl Policy for SmallFiles {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        Destination::on(if write.file.size <= self.limit_bytes { SSD } else { pool.slowest() })
    }

    fn observe(&mut self, access: &Access, pool: &PoolView, proposals: &mut Proposals) {
        let (file, unit) = (access.file, Unit::whole(access.file.id));
        self.ranking.record(&Touch::new(unit, file.data_bytes, file.size, access.kind));
        let is_wanted = pool.tier(SSD).room_bytes() > file.size || self.ranking.admits(unit);
        if file.bytes_on(SSD) > 0 {
            self.ranking.enter(unit, file.bytes_on(SSD));
        } else if is_wanted && file.size <= self.limit_bytes && access.kind == AccessKind::Read {
            self.ranking.enter(unit, file.data_bytes);
            proposals.push(Proposal::new(file.id, Action::Copy(SSD), "small and in use"));
        }
    }

    fn notice(&mut self, event: &Event, _pool: &PoolView) {
        match event {
            Event::Resident { file, .. } => self.ranking.enter(Unit::whole(file.id), file.bytes_on(SSD)),
            Event::Gone { file, .. } => self.ranking.forget(*file, 0..1),
            _ => {}
        }
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        let mut excess_bytes = pool.tier(SSD).excess_bytes();
        while excess_bytes > 0
            && let Some((unit, bytes)) = self.ranking.evict()
        {
            proposals.push(Proposal::new(unit.file, Action::Move(pool.slowest()), "cold"));
            excess_bytes = excess_bytes.saturating_sub(bytes);
        }
    }
}
