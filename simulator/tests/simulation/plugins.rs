//! Bad plugins are set aside while the pool goes on, and the conformance kit says what is wrong with them.

use loris_logical::plugin::{
    Access, Action, Destination, Event, FileId, Plugin, Policy, PoolView, Proposal, Proposals, Registry,
    Tier, Write,
};
use loris_simulator::{Command, Setup, conform};

use crate::scene::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Vice {
    PanicsInPlace,
    PanicsInObserve,
    PanicsInTick,
    PanicsInSave,
    PlacesNowhere,
    ProposesNonsense,
    MovesForEver,
}

struct Bad {
    vice: Vice,
    last: Option<FileId>,
    up: bool,
}

impl Policy for Bad {
    fn place(&mut self, _: &Write, pool: &PoolView) -> Destination {
        assert!(self.vice != Vice::PanicsInPlace, "on purpose");
        match self.vice {
            Vice::PlacesNowhere => Destination::on(Tier(7)).first(0),
            _ => Destination::on(pool.slowest()),
        }
    }

    fn observe(&mut self, access: &Access, _: &PoolView, _: &mut Proposals) {
        assert!(self.vice != Vice::PanicsInObserve, "on purpose");
        self.last = Some(access.file.id);
    }

    fn notice(&mut self, event: &Event, _: &PoolView) {
        self.up ^= matches!(event, Event::Done { .. });
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        assert!(self.vice != Vice::PanicsInTick, "on purpose");
        let Some(file) = self.last else { return };
        let tier = match self.vice {
            Vice::ProposesNonsense => Tier(200),
            Vice::MovesForEver if self.up => Tier::FASTEST,
            Vice::MovesForEver => pool.slowest(),
            _ => return,
        };
        proposals.push(Proposal::new(file, Action::Move(tier), "for no reason").within(0..4096));
    }

    fn save(&self) -> Vec<u8> {
        assert!(self.vice != Vice::PanicsInSave, "on purpose");
        Vec::new()
    }
}

fn registry_with(vice: Vice) -> Registry {
    let mut registry = Registry::default();
    registry
        .add_policy(Plugin::policy("bad", "Misbehaves", move |_| Ok(Bad { vice, last: None, up: false })));
    registry
}

#[test]
fn a_policy_that_panics_or_talks_nonsense_is_set_aside_and_the_pool_goes_on() {
    use Vice::*;
    for vice in [PanicsInPlace, PanicsInObserve, PanicsInTick, PlacesNowhere, ProposesNonsense] {
        let mut simulation = simulate(Setup::new(&registry_with(vice), "bad", 0));
        for round in 0..30 {
            let path = round.to_string();
            let write = loris_simulator::Operation::write(&path, 0, 9000, 1);
            simulation
                .run([loris_simulator::Operation::create(&path).into(), write.into(), wait(6)])
                .unwrap();
        }
        assert!(simulation.set_aside().is_some(), "{vice:?}");
        simulation.run([Command::Crash]).unwrap();
        simulation.finish().unwrap();
    }
}

#[test]
fn a_panic_at_unmount_loses_nothing() {
    with_samples(Setup::new(&registry_with(Vice::PanicsInSave), "bad", 0)).finish().unwrap();
}

#[test]
fn a_pool_whose_policy_is_missing_opens_and_keeps_the_name() {
    let rack = copy_of(&with_samples(Setup::new(&registry_with(Vice::MovesForEver), "bad", 0)));
    let stack = open_without(&rack, &[]).unwrap();
    assert_eq!(unreadable_blocks(&stack), 0);
    stack.naming().write(stack.naming().resolve("small").unwrap(), 0, &[1; 20_000]).unwrap();
    stack.sync().unwrap();
    assert!(
        stack
            .pool()
            .status()
            .policies
            .into_iter()
            .find_map(|policy| policy.set_aside)
            .unwrap()
            .contains("bad")
    );
    assert_eq!(locate(&stack, "small").policy, "bad");
}

#[test]
fn the_kit_passes_the_default_policy() {
    let report = conform(&loris_plugins::registry(), loris_plugins::DEFAULT_POLICY).unwrap();
    assert!(!report.thrashes() && report.tally.cuts > 50 && report.tally.moves > 0, "{report}");
}

#[test]
fn the_kit_fails_a_policy_that_is_missing_panics_or_talks_nonsense() {
    let complaint = |vice, spec| conform(&registry_with(vice), spec).unwrap_err().to_string();
    assert!(complaint(Vice::PanicsInTick, "absent").contains("absent"));
    assert!(complaint(Vice::PanicsInObserve, "bad").contains("on purpose"));
    assert!(complaint(Vice::PanicsInSave, "bad").contains("on purpose"));
    assert!(complaint(Vice::ProposesNonsense, "bad").contains("no sense"));
}

#[test]
fn the_kit_reports_thrashing_and_refusals() {
    let report = conform(&registry_with(Vice::MovesForEver), "bad").unwrap();
    assert!(report.thrashes() && report.refused.contains_key("Gone"), "{report}");
}
