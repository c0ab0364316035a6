//! Pins, rules and policies by place put data where they say, across crashes.

use loris_logical::{Rule, Setting};
use loris_simulator::{Command, Cuts, Operation, Outcome};

use crate::scene::*;

const BYTES: u64 = 40_960;

fn file(path: &'static str) -> Vec<Operation> {
    Sample { path, bytes: BYTES, tag: 1 }.operations()
}

fn pin(path: &str, tier: &str) -> Command {
    Command::Pin { path: path.into(), tier: tier.into() }
}

#[test]
fn a_pin_is_recursive_inherited_and_kept() {
    let mut simulation = simulate(setup("hdd-only"));
    simulation.run(["top", "top/inner"].map(|path| Operation::MakeDirectory(path.into()))).unwrap();
    simulation.run([file("top/inner/old"), file("outside")].concat()).unwrap();
    simulation.run([Operation::Link { from: "outside".into(), to: "top/link".into() }]).unwrap();
    simulation.cut(Cuts::Everywhere);
    simulation.run([pin("top/inner", "hdd"), pin("top", "ssd"), Command::Crash]).unwrap();
    simulation.cut(Cuts::None);
    simulation.run(file("top/inner/new")).unwrap();
    simulation.run([wait(30), Command::Remount]).unwrap();
    assert_eq!(tier_bytes(simulation.stack(), "top"), (3 * BYTES, 0));

    simulation.run([Command::Unpin("top/inner".into()), move_to("", "hdd")]).unwrap();
    assert_eq!(tier_bytes(simulation.stack(), "top/inner"), (0, 2 * BYTES));
    assert_eq!(tier_bytes(simulation.stack(), "outside"), (BYTES, 0));
    simulation.run([Command::Unpin("top".into())]).unwrap();
    assert_eq!(locate(simulation.stack(), "outside").pin, None);
}

#[test]
fn a_pin_that_cannot_fit_is_refused_with_the_numbers_and_changes_nothing() {
    let mut simulation = simulate(setup("hdd-only"));
    simulation.run(Sample { path: "big", bytes: 9 * MIB, tag: 1 }.operations()).unwrap();
    let outcome = simulation.step(pin("big", "ssd")).unwrap();
    let needed = loris_interface::format_size(9 * MIB);
    assert!(matches!(&outcome, Outcome::Refused(reason) if reason.contains(&needed)), "{outcome:?}");
    assert_eq!((locate(simulation.stack(), "big").pin, tier_bytes(simulation.stack(), "big").0), (None, 0));
}

#[test]
fn a_pin_displaces_what_is_not_pinned() {
    for policy in ["cold-dst", "cache", loris_plugins::DEFAULT_POLICY] {
        let mut simulation = simulate(setup(policy));
        simulation.run(Sample { path: "wanted", bytes: 3 * MIB, tag: 1 }.operations()).unwrap();
        simulation.run([move_to("wanted", "hdd")]).unwrap();
        for path in (0..30).map(|index| index.to_string()) {
            simulation.run([Operation::create(&path), Operation::write(&path, 0, MIB / 4, 2)]).unwrap();
        }
        simulation
            .run([wait(6), Command::DropCache, Command::Compare, wait(6), pin("wanted", "ssd")])
            .unwrap();
        assert_eq!(tier_bytes(simulation.stack(), "wanted"), (3 * MIB, 0), "{policy}");
    }
}

#[test]
fn rules_and_directories_choose_the_policy() {
    let mut simulation = simulate(setup("ssd-only"));
    let mut rule = Rule::default();
    (rule.policy, rule.names) = ("hdd-only".into(), vec!["*.log".into()]);
    let set = Command::Set { path: "archive".into(), setting: Setting::Policy(Some("hdd-only".into())) };
    simulation
        .run([
            Operation::MakeDirectory("archive".into()).into(),
            set,
            Command::Rules(vec![rule]),
            Command::Crash,
        ])
        .unwrap();
    simulation.run([file("plain"), file("server.log"), file("archive/old")].concat()).unwrap();
    // The log replays these, and must place them alike.
    simulation.run(["plain", "server.log", "archive/old"].map(|path| Operation::Fsync(path.into()))).unwrap();
    simulation.run([Command::Crash]).unwrap();
    let places = ["plain", "server.log", "archive"].map(|path| tier_bytes(simulation.stack(), path));
    assert_eq!(places, [(BYTES, 0), (0, BYTES), (0, BYTES)]);
}

#[test]
fn data_moves_through_three_tiers() {
    let mut setup = setup("hdd-only");
    setup.devices.insert(0, ("nvme", SMALL));
    let mut simulation = with_samples(setup);
    let total = locate(simulation.stack(), "").bytes["hdd"];
    simulation.cut(Cuts::OneIn(2));
    for tier in ["nvme", "ssd", "hdd"] {
        simulation.run([move_to("", tier)]).unwrap();
        let bytes = locate(simulation.stack(), "").bytes;
        assert_eq!((bytes[tier], bytes.values().sum::<u64>()), (total, total));
    }
    simulation.finish().unwrap();
}
