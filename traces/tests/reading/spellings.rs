//! A file that went through Windows or a spreadsheet reads like the clean one.

use crate::formats::*;
use crate::read;

const TABLES: [&str; 4] = [MSR, SPC, CLOUD_PHYSICS, TENCENT];
const ALL: [&str; 9] = [MSR, SPC, CLOUD_PHYSICS, TENCENT, DISKSIM, ARC, FIO_2, FIO_3, BLKPARSE];

#[track_caller]
fn same<T: AsRef<[u8]>>(samples: &[&str], change: impl Fn(&str) -> T) {
    for clean in samples {
        assert_eq!(read(change(clean), "auto"), Ok(read(clean, "auto").unwrap()), "{clean}");
    }
}

#[test]
fn encodings_make_no_difference() {
    for mark in ["", "\u{feff}"] {
        same(&ALL, |text| format!("{mark}{text}"));
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            same(&ALL, |text| format!("{mark}{text}").encode_utf16().flat_map(order).collect::<Vec<_>>());
        }
    }
    same(&ALL, |text| [b"Relev\xe9 du disque\n", text.as_bytes()].concat());
}

#[test]
fn line_endings_and_blank_lines_make_no_difference() {
    for ending in ["\r\n", "\r", "\n\n  \n", "\n,,,,\n", " \n# a remark\n"] {
        same(&ALL, |text| format!("{ending}{}", text.replace('\n', ending)));
    }
}

#[test]
fn letter_case_makes_no_difference() {
    same(&ALL, str::to_uppercase);
    same(&ALL, str::to_lowercase);
}

#[test]
fn titles_make_no_difference() {
    for title in [
        "Trace of disk 0, 2024",
        "Storage trace,,,,",
        "Report\nExported 2024-03-01 10:15\n",
        "\"Disk 3, 4, 5\"",
    ] {
        same(&ALL, |text| format!("{title}\n{text}"));
    }
}

#[test]
fn separators_and_quotes_make_no_difference() {
    for separator in [";", "\t", "|", ", ", " ; "] {
        same(&TABLES, |text| text.replace(',', separator));
    }
    same(&[DISKSIM, ARC], |text| text.replace(' ', ";"));
    same(&[DISKSIM, ARC, FIO_3], |text| text.replace(' ', "\t"));
    same(&TABLES, |text| format!("sep=;\n{}", text.replace(',', ";").replace('.', ",")));
    same(&TABLES, |text| text.replace('\n', ",\n"));
    same(&TABLES, |text| {
        text.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect::<String>()
    });
}

#[test]
fn a_header_places_the_columns() {
    same(&[MSR], |text| format!("Timestamp,Hostname,Disk Number,Type,Offset,Size,ResponseTime\n{text}"));
    same(&[CLOUD_PHYSICS], |text| {
        let turned = |line: &str| format!("x,{}\n", line.rsplit(',').collect::<Vec<_>>().join(","));
        text.lines().map(turned).collect::<String>()
    });
}

#[test]
fn joined_files_may_repeat_their_first_line() {
    for text in [CLOUD_PHYSICS, FIO_3] {
        let twice = read(format!("\u{feff}{text}").repeat(2), "auto").unwrap();
        assert_eq!(twice.len(), 2 * read(text, "auto").unwrap().len());
    }
}

#[test]
fn numbers_that_have_lost_no_digit_make_no_difference() {
    same(&[CLOUD_PHYSICS], |text| text.replace("500", "5.00E+02").replace("4096", "4096.0"));
    same(&[SPC], |text| text.replace("1.25", "1.25E+00").replace("0.250000", "2.5e-1"));
}
