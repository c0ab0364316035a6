//! Any other table, through a column mapping.

use loris_traces::Format;

use crate::{assert_refused, read};

const TABLE: &str =
    "Export\nHost,When (ms),Kind,Sector,Pages,Note\na,1.5,0,16,1,\"x, y\"\nb,1.525,1,2048,2,\n";

#[test]
fn columns_go_by_number_or_by_name() {
    for mapping in [
        "time=2:ms,op=3,offset=4:512,size=5:4096,disk=1,read=0,write=1",
        "time=when (ms):ms, op=KIND, offset=sector:sectors, size=pages:4096, disk=host, read=0, write=1",
    ] {
        assert_eq!(read(TABLE, mapping).unwrap(), [(0, 0, 'r', 8192, 4096), (25, 1, 'w', 1 << 20, 8192)]);
    }
}

#[test]
fn offset_and_size_are_enough() {
    assert_eq!(read("0 10\n5 10\n", "offset=1,size=2").unwrap(), [(0, 0, 'r', 0, 10), (0, 0, 'r', 5, 10)]);
}

#[test]
fn what_the_mapping_does_not_explain_is_refused() {
    assert_refused(TABLE, "op=3,offset=4,size=5", Some(3), "with read= and write=");
    assert_refused(TABLE, "offset=sector,size=bytes", Some(2), "0 columns named \"bytes\"");
    assert_refused(TABLE, "offset=4,size=9", Some(3), "6 fields where 9");
    assert_refused("a,b,c,oops,512\na,b,c,0,512\n", "offset=4,size=5", Some(1), "\"oops\"");
}

#[test]
fn a_bad_mapping_says_what_is_wrong() {
    for (text, words) in [
        ("time=1,offset=2,size=3", "needs a unit"),
        ("offset=0,size=1", "count from 1"),
        ("offset=1", "size column is missing"),
        ("offset=1,offset=2", "given twice"),
        ("offset=1:0,size=2", "number of bytes"),
        ("op=1,offset=2,size=3,read=w", "both read and write"),
        ("cambridge", "give one of auto, loris"),
    ] {
        let error = text.parse::<Format>().unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
