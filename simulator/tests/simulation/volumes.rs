//! Snapshots, clones and quotas: what they share, and what they give back.

use loris_simulator::{Command, Cuts, Operation, Outcome, Simulation};

use crate::scene::*;

const DATA: Sample = Sample { path: "volume/data", bytes: 2 * MIB, tag: 1 };
/// More than the metadata of a few volumes, and much less than another copy of the data.
const SLACK_BYTES: u64 = MIB / 2;

fn with_volume() -> Simulation {
    let mut simulation = simulate(setup("hdd-only"));
    simulation.run([Operation::CreateVolume("volume".into())]).unwrap();
    simulation.run(DATA.operations()).unwrap();
    simulation.run([Operation::Sync]).unwrap();
    simulation
}

fn snapshot(to: &str) -> Command {
    Operation::Snapshot { from: "volume".into(), to: to.into() }.into()
}

#[test]
fn snapshots_and_clones_share_their_data_and_give_it_back_when_deleted() {
    let mut simulation = with_volume();
    let before = used_bytes(simulation.stack());
    simulation.cut(Cuts::OneIn(2));
    let clone = Operation::CloneVolume { from: "snapshot".into(), to: "clone".into() };
    simulation
        .run([
            snapshot("snapshot"),
            clone.into(),
            Operation::write("clone/data", 5000, 9000, 2).into(),
            wait(6),
        ])
        .unwrap();
    assert!(used_bytes(simulation.stack()) < before + SLACK_BYTES);
    assert!(matches!(simulation.step(Operation::write("snapshot/data", 0, 1, 3)), Ok(Outcome::Refused(_))));

    for volume in ["volume", "snapshot", "clone"] {
        simulation.run([Operation::DeleteVolume(volume.into()).into(), wait(12), Command::Compare]).unwrap();
    }
    assert!(used_bytes(simulation.stack()) < before - DATA.bytes + SLACK_BYTES);
    simulation.finish().unwrap();
}

#[test]
fn a_copied_file_shares_its_data() {
    let mut simulation = with_volume();
    let before = used_bytes(simulation.stack());
    let (from, to) = (DATA.path.into(), "copy".into());
    let copy = Operation::CopyRange { from, from_offset: 0, to, to_offset: 0, length: DATA.bytes };
    simulation.run([Operation::create("copy"), copy, Operation::Sync]).unwrap();
    assert!(used_bytes(simulation.stack()) < before + SLACK_BYTES);
    simulation.finish().unwrap();
}

#[test]
fn moving_a_file_does_not_multiply_what_it_shares_with_snapshots() {
    let mut simulation = with_volume();
    let before = used_bytes(simulation.stack());
    simulation.cut(Cuts::OneIn(8));
    for (round, tier) in ["ssd", "hdd", "ssd", "hdd"].into_iter().enumerate() {
        simulation.run([snapshot(&format!("snapshot{round}")), move_to("volume", tier), wait(12)]).unwrap();
        assert_eq!(locate(simulation.stack(), "volume").bytes[tier], DATA.bytes);
        let used = used_bytes(simulation.stack());
        assert!(used < before + 2 * SLACK_BYTES, "round {round}: {used} bytes in use, from {before}");
    }
    simulation.finish().unwrap();
}

#[test]
fn a_quota_holds_across_a_crash_and_binds_only_its_volume() {
    let mut simulation = with_volume();
    simulation
        .run([Command::Quota { path: "volume".into(), bytes: Some(DATA.bytes + MIB / 2) }, Command::Crash])
        .unwrap();
    let append = Operation::write(DATA.path, DATA.bytes, MIB, 2);
    let outcome = simulation.step(append.clone()).unwrap();
    assert!(matches!(&outcome, Outcome::Refused(reason) if reason.contains("quota")), "{outcome:?}");
    simulation.run([Operation::write(DATA.path, 0, MIB, 3)]).unwrap();
    simulation.run(Sample { path: "outside", ..DATA }.operations()).unwrap();
    simulation.run([Command::Quota { path: "volume".into(), bytes: None }, append.into()]).unwrap();
    simulation.finish().unwrap();
}
