//! The simulated devices do what the other scenarios count on.

use std::collections::BTreeSet;

use loris_interface::Device;
use loris_simulator::{Cuts, Fault, Image, Rack};

const BLOCK: usize = 4096;

/// The first byte of each sector of the first two blocks.
fn sectors(rack: &Rack) -> Vec<u8> {
    rack.devices()[0].image().to_bytes()[..2 * BLOCK].iter().copied().step_by(512).collect()
}

#[test]
fn a_cut_keeps_what_was_flushed_and_loses_reorders_or_tears_the_rest() {
    let rack = Rack::new(0);
    let device = rack.insert("disk", Image::blank(1 << 20));
    device.write_and_flush(0, &[1; 2 * BLOCK]).unwrap();
    device.write(0, &[2; BLOCK]).unwrap();
    device.write(0, &[3; BLOCK]).unwrap();
    device.discard(BLOCK as u64..2 * BLOCK as u64).unwrap();
    let cut = rack.cut();
    let outcomes: Vec<_> = (0..300).map(|seed| sectors(&cut.restore(seed))).collect();

    let kinds = |range: std::ops::Range<usize>| -> BTreeSet<BTreeSet<u8>> {
        outcomes.iter().map(|sectors| sectors[range.clone()].iter().copied().collect()).collect()
    };
    assert_eq!(kinds(0..8).len(), 7, "every mixture of the three versions, and nothing else");
    assert_eq!(kinds(8..16), [[0].into(), [1].into(), [0, 1].into()].into());
    assert_eq!(sectors(&cut.restore(7)), outcomes[7]);
    assert_eq!(sectors(&cut.restore_flushed(0)), [1; 16]);
    assert_eq!(sectors(&cut.restore_powered(0)), sectors(&rack));
    assert_eq!(sectors(&cut.restore_powered(0).cut().restore_flushed(0)), [1; 16]);
}

#[test]
fn cuts_are_recorded_at_every_request_and_do_not_follow_later_writes() {
    let rack = Rack::new(0);
    let device = rack.insert("disk", Image::blank(1 << 20));
    rack.record(Cuts::Everywhere);
    device.write_and_flush(0, &[1; BLOCK]).unwrap();
    device.write_and_flush(0, &[2; BLOCK]).unwrap();
    let first_bytes: Vec<_> =
        rack.take_cuts().iter().map(|cut| sectors(&cut.restore_flushed(0))[0]).collect();
    assert_eq!(first_bytes, [0, 1, 1, 2]);
}

#[test]
fn each_fault_strikes_as_it_says() {
    let outcome = |fault| {
        let rack = Rack::new(0);
        let device = rack.insert("disk", Image::blank(1 << 20));
        device.write_and_flush(0, &[1; BLOCK]).unwrap();
        device.inject(fault);
        let mut read = [0; BLOCK];
        let read = device.read(0, &mut read).ok().map(|()| read == [1; BLOCK]);
        let (written, flushed) = (device.write(BLOCK as u64, &[2; BLOCK]).is_ok(), device.flush().is_ok());
        (read, written, flushed, flushed.then(|| (sectors(&rack)[0], sectors(&rack)[8])))
    };
    assert_eq!(outcome(Fault::FailReads { one_in: 1 }), (None, true, true, Some((1, 2))));
    assert_eq!(outcome(Fault::FlipReads { one_in: 1 }), (Some(false), true, true, Some((1, 2))));
    assert_eq!(outcome(Fault::FailWrites { one_in: 1 }), (Some(true), false, true, Some((1, 0))));
    assert_eq!(outcome(Fault::LoseWrites { one_in: 1 }), (Some(true), true, true, Some((1, 0))));
    assert_eq!(outcome(Fault::MisdirectWrites { one_in: 1 }), (Some(true), true, true, Some((2, 0))));
    assert_eq!(outcome(Fault::FailFlushes { one_in: 1 }), (Some(true), true, false, None));
    assert_eq!(outcome(Fault::Dead), (None, false, false, None));
}
