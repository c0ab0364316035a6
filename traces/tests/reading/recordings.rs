//! Loris's own format.

use std::time::Duration;

use loris_traces::Operation::{Read, Write};
use loris_traces::Recorder;

use crate::{assert_refused, open, read, summary};

/// Written by the first release. Every later one must read it, so it is never written anew.
const VERSION_1: &[u8] = include_bytes!("fixtures/version-1.trace");

fn record(first_file: u64, start: Duration) -> Vec<u8> {
    let at = |us| start + Duration::from_micros(us);
    let mut recorder = Recorder::new(Vec::new()).unwrap();
    recorder.record(at(0), first_file, Read, 8192..12_288, 1 << 40).unwrap();
    recorder.record(at(250), 5, Write, 3..103, 103).unwrap();
    recorder.flush().unwrap();
    recorder.record(at(200), first_file, Write, 0..4096, 1 << 40).unwrap();
    recorder.note_dropped(7);
    recorder.finish().unwrap()
}

#[test]
fn the_first_version_is_still_read() {
    let rows = [(0, 0, 'r', 8192, 4096), (250, 1, 'w', 3, 100), (250, 0, 'w', 0, 4096)];
    for bytes in [VERSION_1, &record(9, Duration::ZERO)] {
        assert_eq!(read(bytes, "auto").unwrap(), rows);
        let sizes: Vec<_> =
            open(bytes, "loris").unwrap().map(|request| request.unwrap().file_bytes).collect();
        assert_eq!(sizes, [Some(1 << 40), Some(103), Some(1 << 40)]);
        assert_eq!((summary(bytes).format, summary(bytes).dropped), ("loris", 7));
    }
}

#[test]
fn neither_the_files_keys_nor_the_time_of_day_are_written() {
    assert_eq!(record(9, Duration::ZERO), record(u64::MAX, Duration::from_secs(1_700_000_000)));
}

#[test]
fn any_cut_or_flipped_bit_is_noticed() {
    for place in 0..VERSION_1.len() {
        assert!(read(&VERSION_1[..place], "loris").is_err(), "cut at {place}");
        for bit in 0..8 {
            let mut damaged = VERSION_1.to_vec();
            damaged[place] ^= 1 << bit;
            assert!(read(damaged, "loris").is_err(), "bit {bit} of byte {place}");
        }
    }
    assert_refused(VERSION_1.repeat(2), "auto", None, "one recording to a file");
}

#[test]
fn the_whole_blocks_of_a_killed_recording_can_be_asked_for() {
    let cut = &VERSION_1[..VERSION_1.len() - 12];
    assert_refused(cut, "auto", None, "cut short after 2 requests; copy it again, or read those with");
    assert_eq!(read(cut, "loris-partial").unwrap().len(), 2);
}

#[test]
fn a_newer_version_asks_for_a_newer_build() {
    assert_refused([&VERSION_1[..8], &[2, 0, 0, 0]].concat(), "auto", None, "use a newer Loris");
}

#[test]
fn a_long_recording_spans_blocks_and_stays_compact() {
    let page = |index: u64| index * 7919 % 250_000 * 4096;
    let mut recorder = Recorder::new(Vec::new()).unwrap();
    for index in 0..50_000 {
        let time = Duration::from_micros(index * 100);
        recorder.record(time, index % 1000, Read, page(index)..page(index) + 4096, 1 << 30).unwrap();
    }
    let bytes = recorder.finish().unwrap();
    assert!(bytes.len() < 50_000 * 8, "{} bytes", bytes.len());
    let expected =
        (0..50_000).map(|index| (u128::from(index) * 100, index as u32 % 1000, 'r', page(index), 4096));
    assert!(read(bytes, "auto").unwrap().into_iter().eq(expected));
}

#[test]
fn requests_past_the_limits_are_split_or_counted_as_dropped() {
    let mut recorder = Recorder::new(Vec::new()).unwrap();
    recorder.record(Duration::ZERO, 1, Read, 0..300 << 20, 1 << 30).unwrap();
    recorder.record(Duration::ZERO, 2, Read, 1 << 60..(1 << 60) + 1, 1 << 61).unwrap();
    let summary = summary(recorder.finish().unwrap());
    assert_eq!((summary.requests, summary.read_bytes, summary.dropped), (2, 300 << 20, 1));
}
