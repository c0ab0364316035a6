use loris_interface::{Device, DeviceKind, Error, LOG_RECORD_BYTES_MAX, LogChain, Module, Result};

use crate::rig::{BLOCK, MIB, fresh, pattern, reopen};
use crate::spy::{Request, Spy};

pub(crate) fn replay(module: &dyn Module, chain: u128) -> (Vec<Vec<u8>>, Result<()>) {
    let mut records = Vec::new();
    let outcome = module.log_replay(LogChain(chain), &mut |record| {
        records.push(record.to_vec());
        Ok(())
    });
    (records, outcome)
}

fn append(module: &dyn Module, chain: u128, records: &[&[u8]]) {
    records.iter().for_each(|record| module.log_append(LogChain(chain), record).unwrap());
}

#[track_caller]
fn assert_holds(module: &dyn Module, chain: u128, records: &[&[u8]]) {
    let (found, outcome) = replay(module, chain);
    outcome.unwrap();
    assert_eq!(found, records);
}

#[test]
fn an_append_is_one_write_and_one_flush_and_no_change() {
    let (spy, module) = Spy::formatted(8 * MIB, DeviceKind::Ssd);
    let changed_bytes = module.changed_bytes();
    append(&*module, 1, &[b"first"]);
    spy.take();
    append(&*module, 1, &[&pattern(1, 4300)]);
    assert!(matches!(&spy.take()[..], [Request::Write(_, data), Request::Flush] if data.len() == 2 * BLOCK));
    assert_eq!(module.changed_bytes(), changed_bytes);
}

#[test]
fn a_new_chain_starts_afresh() {
    let (_, module) = fresh(8 * MIB, DeviceKind::Hdd);
    append(&*module, 1, &[b"a", b"", b"c"]);
    assert_holds(&*module, 1, &[b"a", b"", b"c"]);
    assert_holds(&*module, 2, &[]);
    append(&*module, 2, &[b"d"]);
    assert_holds(&*module, 2, &[b"d"]);
    append(&*module, 1, &[b"a"]);
    assert_holds(&*module, 1, &[b"a"]);
}

#[test]
fn records_of_an_earlier_mount_never_extend_a_run_that_starts_alike() {
    let (device, module) = fresh(8 * MIB, DeviceKind::Ssd);
    append(&*module, 1, &[b"same", b"stale", b"staler"]);
    append(&*reopen(&device), 1, &[b"same"]);
    assert_holds(&*reopen(&device), 1, &[b"same"]);
}

#[test]
fn the_smallest_log_takes_the_longest_record_and_then_refuses_politely() {
    let (_, module) = fresh(8 * MIB, DeviceKind::Ssd);
    let longest = pattern(1, LOG_RECORD_BYTES_MAX);
    append(&*module, 1, &[&longest]);
    assert!(matches!(module.log_append(LogChain(1), &longest), Err(Error::NoSpace)));
    assert!(matches!(module.log_append(LogChain(2), &vec![0; 2 << 20]), Err(Error::NoSpace)));
    append(&*module, 1, &[b"short"]);
    assert_holds(&*module, 1, &[&longest, b"short"]);
}

#[test]
fn a_bad_record_is_damage_exactly_if_it_has_a_successor() {
    let records: Vec<Vec<u8>> = (0..3).map(|seed| pattern(seed, 100 * BLOCK)).collect();
    for (bad, erased) in (0..3).flat_map(|bad| [(bad, false), (bad, true)]) {
        let (spy, module) = Spy::formatted(8 * MIB, DeviceKind::Ssd);
        records.iter().for_each(|record| append(&*module, 1, &[record]));
        let start = spy.places_of(format!("<{bad}/0>").as_bytes())[0];
        if erased {
            spy.below.write(start, &[0; BLOCK]).unwrap()
        } else {
            spy.flip_bit(start)
        }
        let (found, outcome) = replay(&*reopen(&spy), 1);
        assert!(found == records[..bad]);
        assert_eq!(matches!(outcome, Err(Error::Damaged { .. })), bad < 2, "{outcome:?}");
    }
}
