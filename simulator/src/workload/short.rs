//! Every short sequence over a small alphabet of commands, by number.

use loris_naming::Allocation;

use crate::{Command, Operation};

const LETTERS: u64 = 16;

/// How many sequences have at most `length` commands. They are the first that many.
pub(crate) fn sequences(length: u32) -> u64 {
    (1..=length).map(|length| LETTERS.pow(length)).sum()
}

/// The files that every sequence finds, all durable.
pub(crate) fn starting_point() -> Vec<Operation> {
    vec![
        Operation::create("a"),
        Operation::write("a", 0, 10_000, 1),
        Operation::MakeDirectory("d".into()),
        Operation::create("d/b"),
        Operation::write("d/b", 0, 100, 2),
        Operation::Sync,
    ]
}

/// Sequence `number`, and then what takes its changes through the log and into a checkpoint.
pub(crate) fn sequence(number: u64) -> Vec<Command> {
    let (mut commands, mut rest) = (Vec::new(), number.saturating_add(1));
    while rest > 0 {
        commands.push(letter((rest - 1) % LETTERS, 3 + commands.len() as u32));
        rest = (rest - 1) / LETTERS;
    }
    let ending = [Operation::Fsync("d/b".into()), Operation::Fsync("a".into()), Operation::Sync];
    commands.extend(ending.map(Command::Client));
    commands
}

fn letter(index: u64, tag: u32) -> Command {
    let (a, b) = (String::from("a"), String::from("d/b"));
    Command::Client(match index {
        0 => Operation::create("c"),
        1 => Operation::write("a", 3000, 6000, tag),
        2 => Operation::write("d/b", 100, 5000, tag),
        3 => Operation::Truncate { path: a, size: 5000 },
        4 => Operation::Allocate { path: a, offset: 100, length: 9000, how: Allocation::Punch },
        5 => Operation::rename("a", "d/b"),
        6 => Operation::rename("d", "c"),
        7 => Operation::Link { from: a, to: "c".into() },
        8 => Operation::Unlink(a),
        9 => Operation::Hold(a),
        10 => Operation::SetXattr { path: a, name: "user.x".into(), length: 50, tag },
        11 => Operation::CopyRange { from: a, from_offset: 0, to: b, to_offset: 0, length: 8192 },
        12 => Operation::Snapshot { from: String::new(), to: "c".into() },
        13 => Operation::Fsync(a),
        14 => Operation::Fsync(String::new()),
        _ => return Command::Move { path: a, tier: "hdd".into() },
    })
}
