//! Bad input gets its line and a remedy, never a guess or a panic.

use std::io::Read;

use loris_traces::{Format, Trace};
use proptest::prelude::*;

use crate::formats::*;
use crate::{assert_refused, read};

#[test]
fn numbers_that_fit_two_formats_are_not_guessed_at() {
    let text = "10,0,16,1,1\n20,1,32,1,0\n";
    assert_refused(text, "auto", Some(1), "give --trace-format tencent or disksim");
    assert_eq!(read(text, "disksim").unwrap()[0], (0, 0, 'r', 8192, 512));
    assert_eq!(read(text, "tencent").unwrap()[0], (0, 0, 'w', 0, 8192));
}

#[test]
fn a_table_that_only_resembles_a_format_is_not_taken_for_it() {
    assert_refused("1,8192,4096,0\n2,0,4096,1\n3,0,512,0\n", "auto", Some(1), "ambiguous");
    assert_refused("time,offset,size,op,disk\n1600000001,8192,4096,0,1\n", "auto", Some(1), "time=1:ms");
    assert_refused("just some prose\n", "auto", Some(1), "no request follows");
}

#[test]
fn a_bad_line_is_named_wherever_it_lies() {
    assert_refused(MSR.replacen("Read", "Raed", 1), "auto", Some(1), "\"Raed\" is neither a read");
    assert_refused(&MSR[23..], "auto", Some(1), "5 fields where 7");
    assert_refused(MSR.replace("1048576", "-1").replace('\n', "\r\n\r\n"), "auto", Some(3), "offset \"-1\"");
    assert_refused(MSR.repeat(100) + "128166372010000000,mail,0,Read,81", "auto", Some(301), "5 fields");
    assert_refused(format!("{SPC}Total\n"), "auto", Some(4), "mend or delete the line");
    assert_refused(BLKPARSE.replace("2048 + 1 [Web Content]", "2048 +"), "auto", Some(5), "sector + count");
    assert_refused(FIO_3.replace("read", "peek"), "auto", Some(5), "fio's actions");
    assert_refused("fio version 9 iolog\n", "auto", Some(1), "version 2 or 3");
}

#[test]
fn a_broken_row_is_never_taken_for_a_title_or_a_comment() {
    assert_refused(MSR.replace("128166372000000250", "#DIV/0!"), "auto", Some(2), "\"#DIV/0!\"");
    assert_refused(format!("128166372000000000,we\n{MSR}"), "auto", Some(1), "2 fields");
    assert_refused(format!("5000\n{DISKSIM}"), "auto", Some(1), "1 fields");
    for format in ["auto", "offset=5,size=4"] {
        assert_refused(CLOUD_PHYSICS.replace("lbn\n", "lbn\noops\n"), format, Some(2), "\"oops\"");
    }
}

#[test]
fn numbers_that_a_spreadsheet_spoiled_are_refused() {
    assert_refused(MSR.replace("128166372000000250", "1.28166E+17"), "auto", Some(2), "plain digits");
    assert_refused(MSR.replace(',', ";").replace("65536", "65.000"), "auto", Some(3), "plain digits");
}

#[test]
fn each_limit_is_stated() {
    assert_eq!(read("0,0,268435456,r,0.0\n", "auto").unwrap()[0].4, 256 << 20);
    assert_refused("0,0,268435457,r,0.0\n", "auto", Some(1), "limit of 256 MiB");
    assert_refused("0,18446744073709551615,512,r,0.0\n", "auto", Some(1), "limit of 1 PiB");
    assert_refused("0,0,512,r,0.0\n0,0,512,r,999999999.0\n", "auto", Some(2), "10 years");
    let disks: String = (0..=100_000).map(|disk| format!("{disk},0,512,r,0.0\n")).collect();
    assert_refused(disks, "auto", Some(100_001), "limit of 100000");
}

#[test]
fn an_endless_line_is_refused_without_being_read() {
    let endless = SPC.as_bytes().chain(std::io::repeat(b'7'));
    let error = Trace::from_reader("endless", endless, &Format::Detect).err().unwrap();
    assert_eq!(error.line(), Some(4));
    assert!(error.to_string().contains("limit of 4096 bytes"));
}

#[test]
fn what_is_no_trace_is_called_by_its_name() {
    assert_refused("\n\n", "auto", None, "it is empty");
    assert_refused("fio version 2 iolog\na add\n", "auto", None, "no read or write");
    assert_refused(b"PK\x03\x04rest", "auto", None, "zip archive");
    assert_refused(b"\x07\x74\x61\x65\0\0", "auto", None, "with blkparse");
    assert_refused(b"\x7fELF\x02\x01\x01\0", "auto", Some(1), "binary data");
}

#[test]
fn messages_hold_no_control_characters() {
    let error = Trace::from_reader("\x1b[2J", &b"\x1b]0;title\x07"[..], &Format::Detect).err().unwrap();
    assert!(!error.to_string().contains(char::is_control), "{error}");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_damaged_sample_gives_an_error_or_requests_within_the_limits(
        sample in prop::sample::select(&[MSR, SPC, CLOUD_PHYSICS, TENCENT, DISKSIM, ARC, FIO_2, FIO_3, BLKPARSE][..]),
        edits in prop::collection::vec((any::<prop::sample::Index>(), "[0-9]{1,22}|[-,;.\" \t\ne\u{e9}]|"), 1..4),
    ) {
        let mut bytes = sample.as_bytes().to_vec();
        for (place, text) in edits {
            let place = place.index(bytes.len());
            bytes.splice(place..=place, text.bytes());
        }
        match read(bytes, "auto") {
            Ok(rows) => prop_assert!(rows.is_sorted_by_key(|row| row.0) && rows.iter().all(|row| (1..=256 << 20).contains(&row.4))),
            Err(error) => prop_assert!(error.to_string().starts_with("sample")),
        }
    }
}
